package command

const (
	// shortName is the length up to which a name fits in one word.
	shortName = 8
	slotBits  = 10
	// maxShortNames keeps the table sparse, whatever a server describes.
	maxShortNames = 1 << (slotBits - 1)
)

// shortNames finds the commands with short names, which are the busy ones, without hashing a string.
type shortNames struct {
	slots [1 << slotBits]shortSlot
	count int
}

type shortSlot struct {
	word uint64
	spec *Spec
}

// slot returns where a name is or belongs, or nil if the name is not short.
func (n *shortNames) slot(name []byte) (slot *shortSlot, word uint64) {
	if len(name) > shortName {
		return nil, 0
	}
	for _, c := range name {
		if c == 0 {
			return nil, 0
		}
		word = word<<8 | uint64(toLower(c))
	}
	const golden = 0x9e3779b97f4a7c15
	for at := word * golden >> (64 - slotBits); ; at++ {
		slot = &n.slots[at%uint64(len(n.slots))]
		if slot.word == word || slot.spec == nil {
			return slot, word
		}
	}
}

func (n *shortNames) add(name string, spec *Spec) {
	if slot, word := n.slot([]byte(name)); slot != nil && n.count < maxShortNames {
		*slot = shortSlot{word, spec}
		n.count++
	}
}

func (n *shortNames) find(name []byte) *Spec {
	if slot, _ := n.slot(name); slot != nil {
		return slot.spec
	}
	return nil
}
