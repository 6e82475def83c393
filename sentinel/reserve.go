package sentinel

import (
	"errors"
	"os"
	"syscall"
)

// reserveSize allows for descriptors that another goroutine takes in the moment they are free.
const reserveSize = 4

// reserve holds descriptors back, so that a process that has run out can still save its vote.
type reserve []*os.File

// lend runs work, which needs one descriptor at a time. If it fails for lack of one, lend frees one of its
// own and tries again.
func (r *reserve) lend(work func() error) error {
	err := work()
	for len(*r) > 0 && (errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)) {
		r.shrinkTo(len(*r) - 1)
		err = work()
	}
	for len(*r) < reserveSize {
		file, openErr := os.Open(os.DevNull)
		if openErr != nil {
			break
		}
		*r = append(*r, file)
	}
	return err
}

func (r *reserve) shrinkTo(size int) {
	for _, file := range (*r)[size:] {
		file.Close()
	}
	*r = (*r)[:size]
}
