package resp

import "bytes"

// Value is one whole reply as ReplyFramer framed it. Its methods read it in place, and return
// zero values when it is empty or of another kind.
type Value []byte

// Kind returns the value's type.
func (v Value) Kind() Kind {
	if len(v) == 0 {
		return 0
	}
	return Kind(v[0])
}

// IsError reports whether the value is an error.
func (v Value) IsError() bool { return v.Kind() == Error || v.Kind() == BulkError }

// HasCode reports whether the value is an error whose first word is code.
func (v Value) HasCode(code string) bool {
	end := len(code) + 1
	return len(v) > end && v.Kind() == Error && string(v[1:end]) == code && (v[end] == ' ' || v[end] == '\r')
}

// IsNull reports whether the value is any of the three spellings of null.
func (v Value) IsNull() bool {
	return v.Kind() == Null || string(v) == "$-1\r\n" || string(v) == "*-1\r\n"
}

// Text returns the content of a string, an error or a number.
func (v Value) Text() []byte {
	const formatPrefix = len("txt:")
	switch kind := v.Kind(); {
	case kind.isLine():
		return v[1 : len(v)-len(crlf)]
	case v.IsNull() || kind != Bulk && kind != BulkError && kind != Verbatim:
		return nil
	case kind == Verbatim:
		text := v.body()
		return text[min(formatPrefix, len(text)-len(crlf)) : len(text)-len(crlf)]
	default:
		text := v.body()
		return text[:len(text)-len(crlf)]
	}
}

// Int returns the value as an integer, or zero if it is none.
func (v Value) Int() int64 {
	if n, ok := ParseInt(v.Text()); ok {
		return n
	}
	return 0
}

// Elements returns the members of an aggregate. Those of a map alternate between key and value.
func (v Value) Elements() []Value {
	var elements []Value
	for first, rest := v.Open().Cut(); first != nil; first, rest = rest.Cut() {
		elements = append(elements, first)
	}
	return elements
}

// Field returns the value under a key of a map, or of the flat array that RESP2 has for one.
func (v Value) Field(key string) Value {
	for name, rest := v.Open().Cut(); name != nil; name, rest = rest.Cut() {
		var value Value
		value, rest = rest.Cut()
		if string(name.Text()) == key {
			return value
		}
	}
	return nil
}

// Open returns the members of an aggregate, to be read one at a time without allocating.
func (v Value) Open() Sequence {
	switch v.Kind() {
	case Array, Set, Push, Map:
		return v.body()
	default:
		return nil
	}
}

func (v Value) body() []byte { return v[bytes.IndexByte(v, '\n')+1:] }

// Sequence is whole values, one after another.
type Sequence []byte

// Cut returns the first value, which is nil if there is none, and the others.
func (s Sequence) Cut() (first Value, rest Sequence) {
	var framer ReplyFramer
	size, err := framer.Frame(s)
	if size == 0 || err != nil {
		return nil, nil
	}
	return Value(s[:size]), s[size:]
}
