package admin

import (
	"context"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

func browser(t *testing.T) context.Context {
	t.Helper()
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.DisableGPU, chromedp.WSURLReadTimeout(time.Minute),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return ctx
}

func do[T any](t *testing.T, ctx context.Context, action chromedp.Action[T]) T {
	t.Helper()
	result, err := chromedp.Run(ctx, action)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func TestPageInABrowser(t *testing.T) {
	var masterDown atomic.Bool
	observe := func() Observation {
		o := troubled(hostile)
		o.Config.Admin.Top = true
		if masterDown.Load() {
			o.Sentinel.Masters[0].State = topology.MasterDown
		}
		return o
	}
	top := func() ([]traffic.Top, bool) { return topOf(hostile), true }
	server := httptest.NewServer(routes(Process{Observe: observe, Top: top}, withAFailover(hostile), false))
	defer server.Close()
	ctx := browser(t)
	do(t, ctx, chromedp.Navigate(server.URL))
	heading, text := do(t, ctx, chromedp.Text(chromedp.CSS("#masters h2"))), do(t, ctx, chromedp.Text(chromedp.CSS("body")))
	title := do(t, ctx, chromedp.Title())
	injected := do(t, ctx, chromedp.Evaluate[int](`document.querySelectorAll("body img, body script").length`))
	foreign := do(t, ctx, chromedp.Evaluate[int](
		`performance.getEntriesByType("resource").filter(r => !r.name.startsWith(location.origin)).length`))
	if heading != hostile || title != "sentinel-proxy" || injected != 0 || foreign != 0 {
		t.Errorf("heading %q, title %q, %d injected elements, %d foreign requests", heading, title, injected, foreign)
	}
	for _, want := range []string{hostile + ":2", "in pool", "12 ms", "75%", "2 of 3 voters", "data-lost", "+sdown", "monitored only", "Hottest keys", `\xff\x1b[2J`, "3.0 MiB"} {
		if !strings.Contains(text, want) {
			t.Errorf("%q is missing from:\n%s", want, text)
		}
	}
	lines := do(t, ctx, chromedp.Evaluate[int](`[...document.querySelectorAll(".chart path")].filter(p => p.getTotalLength() > 0).length`))
	if marks := do(t, ctx, chromedp.Evaluate[int](`document.querySelectorAll(".chart .failover").length`)); lines != 3 || marks != 2 {
		t.Errorf("the two charts have %d lines and %d marks", lines, marks)
	}

	masterDown.Store(true)
	do(t, ctx, chromedp.WaitReady(chromedp.CSS(".title .badge.bad")))
	server.Close()
	do(t, ctx, chromedp.WaitVisible(chromedp.CSS("#offline")))
}
