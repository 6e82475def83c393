package kubernetes

import (
	"fmt"
	"os/exec"
	"testing"
)

const chart = "../../deploy/helm/sentinel-proxy"

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func try(program string, args ...string) (string, error) {
	text, err := exec.Command(program, args...).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s %v: %w\n%s", program, args, err, text)
	}
	return string(text), err
}

func run(t testing.TB, program string, args ...string) string {
	t.Helper()
	text, err := try(program, args...)
	must(t, err)
	return text
}
