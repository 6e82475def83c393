package upstream

import (
	"errors"
	"fmt"
	"time"
)

// loginRetry is how often a refused password is tried again. Each try lands in the node's ACL log.
const loginRetry = time.Second

var errOnlyWitnessed = fmt.Errorf("%w, but is still the same process", errLoginRefused)

// witness stands in for the control connection of a new master that refuses the proxy's own password,
// as after a rotation that the proxy has not been told of. The Sentinel has just vouched for that
// master, and a connection that stays open shows that the same process still answers. Clients with
// the right password can therefore be served, though nothing can be learnt about the replicas.
type witness struct {
	conn    *conn
	tried   Credentials
	triedAt time.Time
}

// retryLogin returns errOnlyWitnessed for as long as the connection lives without being logged in.
func (w *witness) retryLogin(patience time.Duration) error {
	err := w.ask(patience)
	if errors.Is(err, errLoginRefused) {
		return errOnlyWitnessed
	}
	if err != nil {
		w.conn.close()
	}
	return err
}

func (w *witness) ask(patience time.Duration) error {
	credentials := w.conn.upstream.ownCredentials()
	if credentials != w.tried || time.Since(w.triedAt) >= loginRetry {
		w.tried, w.triedAt = credentials, time.Now()
		return w.conn.logIn(patience, credentials)
	}
	// Any reply at all shows that the process is still there.
	if _, err := w.conn.do(patience, "HELLO"); err != nil {
		return err
	}
	return errLoginRefused
}
