package serve

import (
	"fmt"
	"sync"
	"time"
)

// faultPatience is how long the bus must have failed before that counts. An election takes less.
const faultPatience = 5 * time.Second

// A fault is the failure of something that is tried again and again.
type fault struct {
	mu    sync.Mutex
	err   error
	since time.Time
}

// note takes the outcome of an attempt.
func (f *fault) note(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.err == nil {
		f.since = time.Now()
	}
	f.err = err
}

// lasts returns the latest failure, if there have been only failures for a while.
func (f *fault) lasts() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.since) < faultPatience {
		return nil
	}
	return f.err
}

// busProblem says what is wrong with the bus for all switches, if anything.
func (s *Server) busProblem() string {
	if s.embedded != nil {
		if err := s.embedded.Failure(); err != nil {
			return err.Error()
		}
	}
	switch {
	case !s.conn.NATS().IsConnected():
		return "not connected to NATS"
	case !s.member.Held():
		return errLapsed.Error()
	}
	if err := s.rosterFault.lasts(); err != nil {
		return "cannot agree who owns the switches: " + err.Error()
	}
	return ""
}

// unhealthy says what keeps this process from serving, if anything. An absent
// switch does not count: restarting tailor would not bring it back.
func (s *Server) unhealthy() string {
	if problem := s.busProblem(); problem != "" {
		return problem
	}
	for _, o := range s.allOwners() {
		if err := o.storeFault.lasts(); err != nil {
			return fmt.Sprintf("switch %s: %v", o.name, err)
		}
	}
	return ""
}
