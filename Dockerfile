# Any image with Go 1.26 and CA certificates can be the builder.
ARG BUILDER=docker.io/library/golang:1.26

FROM ${BUILDER} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=devel
RUN CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.version=${VERSION}" \
        -o /out/sentinel-proxy ./cmd/sentinel-proxy \
    && mkdir /out/state

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/sentinel-proxy /usr/local/bin/
COPY --from=build --chown=65532:65532 /out/state /var/lib/sentinel-proxy
ENV PATH=/usr/local/bin
USER 65532:65532
# The state file goes to the working directory. A voter must keep it.
WORKDIR /var/lib/sentinel-proxy
VOLUME /var/lib/sentinel-proxy
EXPOSE 6400 26400 9640
HEALTHCHECK --interval=10s --timeout=6s CMD ["sentinel-proxy", "status"]
ENTRYPOINT ["sentinel-proxy"]
