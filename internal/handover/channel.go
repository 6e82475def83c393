package handover

import (
	"bytes"
	"encoding/binary"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

const (
	headerSize = 4
	// maxMessage has room for the most input that a client may have by default.
	maxMessage = 3 << 29
	maxFiles   = 2
	// sendTimeout ends the exchange with a process that has stopped reading.
	sendTimeout = 5 * time.Second
)

// Parcel is a message with the descriptors that come with it.
type Parcel struct {
	Message
	Files []*os.File
}

// Close closes the descriptors.
func (p Parcel) Close() {
	for _, file := range p.Files {
		_ = file.Close()
	}
}

// Channel is one end of the connection. Send is safe for concurrent use, and Receive is for one goroutine.
type Channel struct {
	conn *net.UnixConn

	sending sync.Mutex
	out     bytes.Buffer
	encoder *gob.Encoder

	in      bytes.Buffer
	decoder *gob.Decoder
}

// Pair returns a channel, and its other end for a child process.
func Pair() (*Channel, *os.File, error) {
	// The lock keeps other children from inheriting the descriptors before they are marked.
	syscall.ForkLock.RLock()
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err == nil {
		syscall.CloseOnExec(fds[0])
		syscall.CloseOnExec(fds[1])
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	other := os.NewFile(uintptr(fds[1]), "handover")
	c, err := Open(os.NewFile(uintptr(fds[0]), "handover"))
	if err != nil {
		_ = other.Close()
		return nil, nil, err
	}
	return c, other, nil
}

// Open takes over a file that is one end of a pair.
func Open(file *os.File) (*Channel, error) {
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, err
	}
	local, ok := conn.(*net.UnixConn)
	if !ok {
		return nil, errors.Join(errors.New("the descriptor is no Unix socket"), conn.Close())
	}
	c := &Channel{conn: local}
	c.encoder, c.decoder = gob.NewEncoder(&c.out), gob.NewDecoder(&c.in)
	return c, nil
}

// Close ends the exchange. The other end can still receive what was sent.
func (c *Channel) Close() { _ = c.conn.Close() }

// Send leaves the files open.
func (c *Channel) Send(m Message, files ...*os.File) error {
	c.sending.Lock()
	defer c.sending.Unlock()
	defer c.out.Reset()
	if err := c.encoder.Encode(m); err != nil {
		return err
	}
	if c.out.Len() > maxMessage {
		return fmt.Errorf("a message of %d bytes is too large", c.out.Len())
	}
	if err := c.conn.SetWriteDeadline(time.Now().Add(sendTimeout)); err != nil {
		return err
	}
	header := binary.BigEndian.AppendUint32(nil, uint32(c.out.Len()))
	if _, _, err := c.conn.WriteMsgUnix(header, rightsTo(files), nil); err != nil {
		return err
	}
	_, err := c.conn.Write(c.out.Bytes())
	return err
}

// rightsTo avoids File.Fd, which would make the socket blocking for all who share it.
func rightsTo(files []*os.File) []byte {
	var fds []int
	for _, file := range files {
		if raw, err := file.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { fds = append(fds, int(fd)) })
		}
	}
	if len(fds) == 0 {
		return nil
	}
	return syscall.UnixRights(fds...)
}

// Receive waits until the deadline, or for ever if that is zero. The caller must close the parcel.
func (c *Channel) Receive(deadline time.Time) (p Parcel, err error) {
	if err := c.conn.SetReadDeadline(deadline); err != nil {
		return Parcel{}, err
	}
	header, control := make([]byte, headerSize), make([]byte, syscall.CmsgSpace(4*maxFiles))
	n, controlSize, _, _, err := c.conn.ReadMsgUnix(header, control)
	if err != nil {
		return Parcel{}, err
	}
	p.Files = filesIn(control[:controlSize])
	if err := c.decode(header, n, &p.Message); err != nil {
		p.Close()
		return Parcel{}, err
	}
	return p, nil
}

func (c *Channel) decode(header []byte, have int, m *Message) error {
	if _, err := io.ReadFull(c.conn, header[have:]); err != nil {
		return err
	}
	size := int64(binary.BigEndian.Uint32(header))
	if size > maxMessage {
		return fmt.Errorf("a message of %d bytes is too large", size)
	}
	if _, err := io.CopyN(&c.in, c.conn, size); err != nil {
		return err
	}
	return c.decoder.Decode(m)
}

func filesIn(control []byte) (files []*os.File) {
	messages, _ := syscall.ParseSocketControlMessage(control)
	for i := range messages {
		fds, _ := syscall.ParseUnixRights(&messages[i])
		for _, fd := range fds {
			files = append(files, os.NewFile(uintptr(fd), "handed over"))
		}
	}
	return files
}
