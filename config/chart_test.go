package config

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"
)

// withheldByChart holds, by table, the keys that the chart sets itself or that make no sense in a pod.
var withheldByChart = map[string]string{
	"master": `name address sentinels listen replica_listen username password password_file password_env reads write_acks
		notification_script client_reconfig_script renamed_commands zones`,
	"proxy": "discovery_listen protected_mode tls zone",
	"admin": "listen pprof",
	"log":   "file syslog_facility syslog_ident",
}

// The chart's schema refuses any key that it does not list, so each new key must be added there or withheld here.
func TestTheChartKnowsEveryKey(t *testing.T) {
	type schema struct {
		Properties map[string]json.RawMessage
		Enum       []string
	}
	decode := func(text []byte) (s schema) {
		if err := json.Unmarshal(text, &s); err != nil {
			t.Fatal(err)
		}
		return s
	}
	text, err := os.ReadFile("../deploy/helm/sentinel-proxy/values.schema.json")
	if err != nil {
		t.Fatal(err)
	}
	tables := decode(decode(text).Properties["settings"]).Properties

	b := new(builder)
	for table, known := range map[string]keys{
		"master": b.masterKeys(new(Master)), "proxy": b.proxyKeys(), "admin": b.adminKeys(), "log": b.logKeys(),
	} {
		offered, withheld := decode(tables[table]).Properties, strings.Fields(withheldByChart[table])
		for key := range known {
			if (offered[key] != nil) == slices.Contains(withheld, key) {
				t.Errorf("%s.%s must be in exactly one of values.schema.json and withheldByChart", table, key)
			}
		}
		for key, rules := range offered {
			if known[key] == nil {
				t.Errorf("the chart offers %s.%s, which is no key", table, key)
				continue
			}
			for _, choice := range decode(rules).Enum {
				if err := known[key](choice); err != nil {
					t.Errorf("the chart offers a value of %s.%s that is refused: %v", table, key, err)
				}
			}
		}
	}
}
