package command

import (
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// The positions in one entry of a reply to COMMAND. Servers before 7.0 stop after the categories.
const (
	fieldName = iota
	fieldArity
	fieldFlags
	fieldFirstKey
	fieldLastKey
	fieldKeyStep
	fieldCategories
	fieldTips
	fieldKeySpecs
	fieldSubcommands
	fieldCount
)

// Described returns the built-in table refined by a server's reply to COMMAND.
func Described(reply resp.Value) *Table {
	table := Builtin()
	overridden := map[string]bool{}
	for _, f := range slices.Concat(overrides, moduleOverrides) {
		for name := range strings.FieldsSeq(f.names) {
			overridden[name] = true
		}
	}
	listed := map[string]bool{}
	for _, entry := range reply.Elements() {
		table.describe(entry, overridden)
		listed[strings.ToLower(string(entryFields(entry)[fieldName].Text()))] = true
	}
	if table.FieldExpiry = Unsupported; listed["hpttl"] {
		table.FieldExpiry = Supported
	}
	// A replica may have a command that the master lacks, but the answer must be the master's.
	for name, spec := range table.commands {
		if spec.Access == Read && !listed[name] {
			spec.Access = Inspect
		}
	}
	return table
}

func (t *Table) describe(entry resp.Value, overridden map[string]bool) {
	fields := entryFields(entry)
	spec := describedSpec(fields)
	if !overridden[spec.Name] {
		t.add(spec)
	}
	subcommands := fields[fieldSubcommands].Elements()
	if len(subcommands) == 0 {
		return
	}
	container := *t.commands[strings.Split(spec.Name, "|")[0]]
	for _, subcommand := range subcommands {
		t.describeSubcommand(subcommand, container, overridden)
	}
	// The list is complete, so the server will refuse any other subcommand. That matters to
	// clients that try a newer CLIENT subcommand in every handshake.
	t.add(Spec{Name: spec.Name, Access: Inspect})
}

// describeSubcommand lets a subcommand inherit an override of its container, unless it writes.
func (t *Table) describeSubcommand(entry resp.Value, container Spec, overridden map[string]bool) {
	fields := entryFields(entry)
	spec := describedSpec(fields)
	switch {
	case overridden[spec.Name] || !strings.Contains(spec.Name, "|"):
	case overridden[container.Name] && !contains(fields[fieldFlags], "write"):
		t.add(Spec{Name: spec.Name, Access: container.Access, Op: container.Op, arity: spec.arity})
	default:
		t.add(spec)
	}
}

func entryFields(entry resp.Value) []resp.Value {
	fields := make([]resp.Value, fieldCount)
	copy(fields, entry.Elements())
	return fields
}

func describedSpec(fields []resp.Value) Spec {
	flags := fields[fieldFlags]
	spec := Spec{Name: strings.ToLower(string(fields[fieldName].Text())), arity: int(fields[fieldArity].Int())}
	switch {
	case contains(flags, "write"):
		spec.keys = describedKeys(fields)
	case contains(flags, "readonly"):
		spec.Access, spec.keys = Read, describedKeys(fields)
		if strings.HasSuffix(spec.Name, "scan") || contains(flags, "may_replicate") {
			spec.Access, spec.traits = Inspect, showsData
		}
	case contains(fields[fieldCategories], "@connection"), contains(flags, "no_auth"):
		// One that needs no login is usually a module's way of logging in.
		spec.Access, spec.Op, spec.traits = Act, Setting, careless
	default:
		spec.traits = careless
	}
	if contains(flags, "module") {
		spec.traits |= careless
	}
	if contains(flags, "fast") {
		spec.traits |= Fast
	}
	if contains(flags, "blocking") {
		spec.Op = Blocking
	}
	return spec
}

// describedKeys returns nil unless the server has told where all the keys are.
func describedKeys(fields []resp.Value) []keySpec {
	entries := fields[fieldKeySpecs].Elements()
	if len(entries) == 0 {
		first, last, step := int(fields[fieldFirstKey].Int()), int(fields[fieldLastKey].Int()), int(fields[fieldKeyStep].Int())
		if first <= 0 || step <= 0 || contains(fields[fieldFlags], "movablekeys") {
			return nil
		}
		return []keySpec{keyRange(first, last, step)}
	}
	keys := make([]keySpec, len(entries))
	for i, entry := range entries {
		spec, located := describedKeySpec(entry)
		if !located {
			return nil
		}
		keys[i] = spec
	}
	return keys
}

func describedKeySpec(entry resp.Value) (spec keySpec, located bool) {
	begin, find := entry.Field("begin_search").Field("spec"), entry.Field("find_keys").Field("spec")
	spec = keySpec{
		start:   int(begin.Field("index").Int()),
		step:    int(find.Field("keystep").Int()),
		counted: find.Field("keynumidx") != nil,
		countAt: int(find.Field("keynumidx").Int()),
		firstAt: int(find.Field("firstkey").Int()),
		last:    int(find.Field("lastkey").Int()),
		share:   int(find.Field("limit").Int()),
	}
	// A search by keyword leaves start at zero and counts as not located: a word such as STORE may
	// occur twice, or be someone's name.
	doubtful := contains(entry.Field("flags"), "incomplete") || contains(entry.Field("flags"), "not_key")
	return spec, !doubtful && spec.start > 0 && spec.step > 0 && spec.countAt >= 0 && spec.firstAt >= 0
}

func contains(list resp.Value, word string) bool {
	return slices.ContainsFunc(list.Elements(), func(v resp.Value) bool { return string(v.Text()) == word })
}
