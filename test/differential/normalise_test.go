package differential_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// Outside a scan, only names that start so are ever listed in a hash table's order.
const (
	keyPrefix    = "k:"
	memberPrefix = "m:"
)

// sessionFields are those of CLIENT INFO that follow from a client's commands. The others are ids,
// addresses, times and buffer sizes.
var sessionFields = []string{"name", "db", "sub", "psub", "ssub", "multi", "user", "resp"}

// normalise removes what two plain servers would disagree on. It goes by the shape of a reply, so
// it also reaches into those of transactions and scripts.
func normalise(replies []resp.Value) []resp.Value {
	normal := make([]resp.Value, len(replies))
	for i, reply := range replies {
		normal[i] = normaliseValue(reply)
	}
	sortUnsubscribed(normal)
	return normal
}

func normaliseValue(v resp.Value) resp.Value {
	if text := v.Text(); bytes.HasPrefix(text, []byte("id=")) {
		kept, fields := []string{string(v.Kind())}, clientFields(string(text))
		// Valkey goes on showing an empty transaction once a client has had one.
		if fields["multi"] == "0" {
			fields["multi"] = "-1"
		}
		for _, name := range sessionFields {
			kept = append(kept, name+"="+fields[name])
		}
		return resp.AppendBulk(nil, strings.Join(kept, " "))
	}
	elements := v.Elements()
	if len(elements) == 0 {
		return v
	}
	for i, element := range elements {
		elements[i] = normaliseValue(element)
	}
	if allStartWith(elements, keyPrefix) || allStartWith(elements, memberPrefix) {
		slices.SortFunc(elements, compareValues)
	}
	if len(elements) == 2 && string(elements[0].Text()) == "0" {
		elements[1] = sortScannedPairs(elements[1])
	}
	const helloID = 7
	if len(elements) > helloID && string(elements[0].Text()) == "server" && elements[helloID].Int() > 0 {
		elements[helloID] = resp.AppendInt(nil, 1)
	}
	return withElements(v, elements)
}

// sortScannedPairs orders the page of a ZSCAN. SORT gives even a small sorted set a hash table, whose
// order differs from server to server.
func sortScannedPairs(page resp.Value) resp.Value {
	elements := page.Elements()
	if len(elements) == 0 || len(elements)%2 != 0 {
		return page
	}
	pairs := slices.Collect(slices.Chunk(elements, 2))
	slices.SortFunc(pairs, func(a, b []resp.Value) int { return slices.CompareFunc(a, b, compareValues) })
	return withElements(page, slices.Concat(pairs...))
}

// sortUnsubscribed orders the names in each run of confirmations, and leaves their counts in place.
func sortUnsubscribed(replies []resp.Value) {
	for start := 0; start < len(replies); {
		kind := unsubscribeKind(replies[start])
		var names []resp.Value
		for end := start; kind != "" && end < len(replies) && unsubscribeKind(replies[end]) == kind; end++ {
			names = append(names, replies[end].Elements()[1])
		}
		slices.SortFunc(names, compareValues)
		for i, name := range names {
			elements := replies[start+i].Elements()
			elements[1] = name
			replies[start+i] = withElements(replies[start+i], elements)
		}
		start += max(len(names), 1)
	}
}

func unsubscribeKind(v resp.Value) string {
	if elements := v.Elements(); len(elements) == 3 && bytes.HasSuffix(elements[0].Text(), []byte("unsubscribe")) {
		return string(elements[0].Text())
	}
	return ""
}

func allStartWith(values []resp.Value, prefix string) bool {
	return !slices.ContainsFunc(values, func(v resp.Value) bool { return !bytes.HasPrefix(v.Text(), []byte(prefix)) })
}

func compareValues(a, b resp.Value) int { return bytes.Compare(a, b) }

func withElements(aggregate resp.Value, elements []resp.Value) resp.Value {
	rebuilt := slices.Clone(aggregate[:len(aggregate)-len(aggregate.Open())])
	for _, element := range elements {
		rebuilt = append(rebuilt, element...)
	}
	return rebuilt
}

func TestNormaliseKeepsRealDifferences(t *testing.T) {
	list := func(words ...string) resp.Value { return resp.AppendCommand(nil, words...) }
	scan := func(words ...string) resp.Value { return append(resp.Value("*2\r\n$1\r\n0\r\n"), list(words...)...) }
	for _, c := range []struct {
		a, b resp.Value
		same bool
	}{
		{list("m:1", "m:2"), list("m:2", "m:1"), true},
		{list("m:1", "m:2"), list("m:1", "m:3"), false},
		{list("a", "b"), list("b", "a"), false},
		{scan("a", "1", "b", "2"), scan("b", "2", "a", "1"), true},
		{scan("a", "1", "b", "2"), scan("a", "2", "b", "1"), false},
		{list("m:1"), resp.Value("~1\r\n$3\r\nm:1\r\n"), false},
		{resp.Value("*-1\r\n"), resp.Value("$-1\r\n"), false},
		{resp.AppendBulk(nil, "id=1 db=1"), resp.AppendBulk(nil, "id=2 db=1"), true},
		{resp.AppendBulk(nil, "id=1 db=1"), resp.AppendBulk(nil, "id=1 db=2"), false},
	} {
		if same := bytes.Equal(normaliseValue(c.a), normaliseValue(c.b)); same != c.same {
			t.Errorf("%q and %q: same is %v", c.a, c.b, same)
		}
	}
}
