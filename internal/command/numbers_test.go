package command

import "testing"

func TestCommandsAreCountedByAFixedName(t *testing.T) {
	if len(numberedNames) > NumberLimit {
		t.Fatalf("there are %d names; raise NumberLimit", len(numberedNames))
	}
	table := Builtin()
	table.add(Spec{Name: "vendor.made"})
	table.add(Spec{Name: "acl|log"})
	for want, call := range map[string][][]byte{
		"get":         {[]byte("GET"), nil},
		"client|list": {[]byte("client"), []byte("LIST")},
		"acl":         {[]byte("acl"), []byte("log")},
		"other":       {[]byte("vendor.made")},
	} {
		if got := table.Lookup(call).Number.String(); got != want {
			t.Errorf("%q counts as %s", call, got)
		}
	}
}
