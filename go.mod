module github.com/sentinel-proxy/sentinel-proxy

go 1.26.0
