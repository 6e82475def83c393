package command

// moduleOverrides correct what Redis's own modules say of their commands, in one release or another.
var moduleOverrides = []family{
	// These are flagged read-only, so a replica would execute them on its own copy.
	{access: Write, names: `ft.add ft.aliasadd ft.aliasdel ft.aliasupdate ft.alter ft.create ft.del ft.dictadd
		ft.dictdel ft.drop ft.dropindex ft.synadd ft.synupdate`},
	{access: Write, keys: firstKey, names: "cf.compact"},

	// Settings, cursors and statistics belong to one node.
	{access: Act, names: "ft.aggregate ft.config ft.cursor ft.debug ft.hybrid ft.profile"},
	{access: Inspect, names: "ft.info"},

	// These name an index or a compacted series, which writes to other keys change.
	{access: Read, names: `ft.get ft.mget ft.search ft.spellcheck ft.tagvals
		ts.get ts.info ts.nrange ts.nrevrange ts.range ts.revrange`},

	// Only its first key is declared.
	{access: Read, keys: []keySpec{keyRange(1, -2, 1)}, names: "json.mget"},

	// It is not flagged as blocking. Sent again, its "$" would skip samples.
	{access: Act, op: Blocking, names: "ts.read"},
}
