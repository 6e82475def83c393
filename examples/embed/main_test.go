package main

import (
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

func TestExampleWritesToTheMaster(t *testing.T) {
	master := redistest.Server(t)
	stock := redistest.Sentinel(t, localredis.Monitor("orders", master.Addr, 1, time.Minute, time.Minute))
	if err := run(stock.Addr, "orders"); err != nil {
		t.Fatal(err)
	}
	if got := master.Client.Get(t.Context(), "example:visits").Val(); got != "1" {
		t.Errorf("visits = %q", got)
	}
}
