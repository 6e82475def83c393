package port

import (
	"slices"
	"strings"
)

const maxPrefixBytes = 4 << 10

// tracking is what CLIENT TRACKING sets. A Sentinel has no keys, so it is only kept and shown.
type tracking struct {
	on, broadcast, optIn, optOut, noLoop, caching bool
	redirect                                      int64
	prefixes                                      []string
}

func (t *tracking) redirection() int64 {
	if !t.on {
		return -1
	}
	return t.redirect
}

func clientTracking(call *Call) error {
	c := call.client
	next, err := c.server.parseTracking(call.Args[3:])
	if err != nil {
		return err
	}
	switch strings.ToLower(call.Args[2]) {
	case "on":
		if err := next.succeed(c.tracking); err != nil {
			return err
		}
		c.tracking = next
	case "off":
		c.tracking = tracking{}
	default:
		return ErrSyntax
	}
	return call.OK()
}

func (s *Server) parseTracking(options []string) (tracking, error) {
	t := tracking{on: true}
	flags := map[string]*bool{"bcast": &t.broadcast, "optin": &t.optIn, "optout": &t.optOut, "noloop": &t.noLoop}
	for len(options) > 0 {
		switch option := strings.ToLower(options[0]); {
		case flags[option] != nil:
			*flags[option], options = true, options[1:]
		case option == "prefix" && len(options) > 1:
			t.prefixes, options = append(t.prefixes, options[1]), options[2:]
		case option == "redirect" && len(options) > 1:
			id, ok := ParseInt(options[1])
			switch {
			case t.redirect != 0:
				return t, Errorf("A client can only redirect to a single other client")
			case !ok:
				return t, ErrNotInteger
			case s.clients[id] == nil:
				return t, Errorf("The client ID you want redirect to does not exist")
			}
			t.redirect, options = id, options[2:]
		default:
			return t, ErrSyntax
		}
	}
	return t, nil
}

// succeed checks that t may follow the old mode, and takes over its prefixes.
func (t *tracking) succeed(old tracking) error {
	const turnOffFirst = " before disabling tracking for this client, and then re-enabling it with a different mode."
	switch {
	case !t.broadcast && len(t.prefixes) > 0:
		return Errorf("PREFIX option requires BCAST mode to be enabled")
	case old.on && old.broadcast != t.broadcast:
		return Errorf("You can't switch BCAST mode on/off" + turnOffFirst)
	case t.broadcast && (t.optIn || t.optOut):
		return Errorf("OPTIN and OPTOUT are not compatible with BCAST")
	case t.optIn && t.optOut:
		return Errorf("You can't specify both OPTIN mode and OPTOUT mode")
	case t.optIn && old.optOut || t.optOut && old.optIn:
		return Errorf("You can't switch OPTIN/OPTOUT mode" + turnOffFirst)
	case t.broadcast && len(t.prefixes) == 0:
		t.prefixes = []string{""}
	}
	t.prefixes = slices.Compact(slices.Sorted(slices.Values(append(t.prefixes, old.prefixes...))))
	if len(strings.Join(t.prefixes, " ")) > maxPrefixBytes {
		return Errorf("the prefixes of one client may have at most %d bytes", maxPrefixBytes)
	}
	return nil
}

func clientCaching(call *Call) error {
	t := &call.client.tracking
	switch choice := strings.ToLower(call.Args[2]); {
	case !t.on:
		return Errorf("CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled")
	case choice == "yes" && !t.optIn:
		return Errorf("CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.")
	case choice == "no" && !t.optOut:
		return Errorf("CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.")
	case choice != "yes" && choice != "no":
		return ErrSyntax
	}
	t.caching = true
	return call.OK()
}

func clientGetRedir(call *Call) error {
	call.Int(call.client.tracking.redirection())
	return nil
}

func clientTrackingInfo(call *Call) error {
	t := &call.client.tracking
	var flags []string
	add := func(set bool, flag string) {
		if set {
			flags = append(flags, flag)
		}
	}
	add(t.on, "on")
	add(!t.on, "off")
	add(t.broadcast, "bcast")
	add(t.optIn, "optin")
	add(t.optIn && t.caching, "caching-yes")
	add(t.optOut, "optout")
	add(t.optOut && t.caching, "caching-no")
	add(t.noLoop, "noloop")

	call.Map(3)
	call.Bulk("flags")
	call.stringSet(flags)
	call.Bulk("redirect")
	call.Int(t.redirection())
	call.Bulk("prefixes")
	call.Strings(t.prefixes...)
	return nil
}
