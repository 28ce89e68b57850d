package proxy

import (
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
)

// This file knows whether a controller can be reached, without probing it. While proxies dial it, their
// attempts tell. Otherwise it is dialled for the switch that waits, and the connection is kept for that switch.

const (
	// reachPatience bounds a dial for a switch that waits.
	reachPatience = 3 * time.Second
	// retryAfter is how long the failure of such a dial stands for all switches.
	retryAfter = 500 * time.Millisecond
	// spareLife is how long a connection waits for its switch.
	spareLife = 15 * time.Second
)

// Lines are the ways to a set of controllers, shared by the proxies of all switches.
type Lines []*line

// Lines returns the ways to the controllers. onSession, if not nil, is called as each
// session that was dialled begins, and what it returns when that one ends.
func (cs Controllers) Lines(onSession func() (ended func())) Lines {
	var all Lines
	for _, controller := range cs {
		all = append(all, newLine(controller, onSession))
	}
	return all
}

// Run is [Controllers.Run] on these lines.
func (ls Lines) Run(ctx context.Context, p Proxy) {
	var proxies sync.WaitGroup
	for _, l := range ls {
		one := p
		one.Controller, one.line = l.to, l
		proxies.Go(func() { one.Run(ctx) })
	}
	proxies.Wait()
}

// Reach returns nil if any of the controllers can be reached. It is for when a switch needs them.
func (ls Lines) Reach(ctx context.Context) error {
	outcomes := make(chan error, len(ls))
	for _, l := range ls {
		go func() { outcomes <- l.reach(ctx) }()
	}
	var failures []string
	for range ls {
		err := <-outcomes
		if err == nil {
			return nil
		}
		failures = append(failures, err.Error())
	}
	slices.Sort(failures)
	return errors.New("no controller can be reached: " + strings.Join(failures, "; "))
}

// Down reports whether the latest attempt on each controller has failed.
func (ls Lines) Down() bool {
	return len(ls) > 0 && !slices.ContainsFunc(ls, func(l *line) bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		return l.failure == nil
	})
}

// Close ends the connections that no switch has taken.
func (ls Lines) Close() {
	for _, l := range ls {
		l.takeSpare().close()
	}
}

// A line is the way to one controller.
type line struct {
	to        *ofconn.Endpoint
	onSession func() (ended func())
	reaching  sync.Mutex // held while reach dials, so that no proxy dials beside it

	mu       sync.Mutex
	proxies  int
	sessions int
	spare    *spare
	failure  error // of the latest attempt
	failedAt time.Time
	// unanswered has the versions of a hello that the controller has left unanswered. That
	// it takes a connection then proves nothing.
	unanswered []ofp.Version
}

// A spare is a connection that waits for its switch.
type spare struct {
	raw     net.Conn
	greeted *ofconn.Conn // nil until hellos have been exchanged
	expiry  *time.Timer
}

func (s *spare) close() {
	switch {
	case s == nil:
	case s.greeted != nil:
		s.greeted.Close()
	default:
		_ = s.raw.Close() // nothing was written
	}
}

func newLine(to *ofconn.Endpoint, onSession func() func()) *line {
	if onSession == nil {
		onSession = func() func() { return func() {} }
	}
	return &line{to: to, onSession: onSession}
}

func (l *line) count(n *int, change int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	*n += change
}

// use counts a proxy that dials.
func (l *line) use() (done func()) {
	l.count(&l.proxies, 1)
	return func() { l.count(&l.proxies, -1) }
}

// occupy counts a session.
func (l *line) occupy() (done func()) {
	l.count(&l.sessions, 1)
	ended := l.onSession()
	return func() {
		ended()
		l.count(&l.sessions, -1)
	}
}

// connect returns a connection for a switch that speaks the given versions.
func (l *line) connect(ctx context.Context, versions []ofp.Version) (*ofconn.Conn, error) {
	s := l.takeSpare()
	if s != nil && s.greeted != nil && !slices.Contains(versions, s.greeted.Version()) {
		s.close()
		s = nil
	}
	if s == nil {
		raw, err := l.to.Connect(ctx)
		if err != nil {
			return nil, l.note(ctx, err, nil)
		}
		s = &spare{raw: raw}
	}
	if err := s.greet(ctx, versions); err != nil {
		return nil, l.note(ctx, err, versions)
	}
	return s.greeted, l.note(ctx, nil, nil)
}

func (s *spare) greet(ctx context.Context, versions []ofp.Version) (err error) {
	if s.greeted == nil {
		s.greeted, err = ofconn.Handshake(ctx, s.raw, versions...)
	}
	return err
}

// note keeps the outcome of an attempt, unless that was called off, and returns it.
func (l *line) note(ctx context.Context, err error, unanswered []ofp.Version) error {
	if ctx.Err() == nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.failure, l.failedAt, l.unanswered = err, time.Now(), unanswered
	}
	return err
}

func (l *line) takeSpare() *spare {
	l.reaching.Lock()
	defer l.reaching.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.spare
	l.spare = nil
	if s != nil {
		s.expiry.Stop()
	}
	return s
}

// known returns what can be said without dialling, if anything.
func (l *line) known() (known bool, unanswered []ofp.Version, failure error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.sessions > 0 || l.spare != nil {
		return true, nil, nil
	}
	justFailed := l.failure != nil && time.Since(l.failedAt) < retryAfter
	return l.proxies > 0 || justFailed, l.unanswered, l.failure
}

func (l *line) reach(ctx context.Context) error {
	l.reaching.Lock()
	defer l.reaching.Unlock()
	known, unanswered, failure := l.known()
	if known {
		return failure
	}
	brief, cancel := context.WithTimeout(ctx, reachPatience)
	defer cancel()
	raw, err := l.to.Connect(brief)
	if err != nil {
		return l.note(ctx, err, nil)
	}
	s := &spare{raw: raw}
	if unanswered != nil {
		if err := s.greet(brief, unanswered); err != nil {
			return l.note(ctx, err, unanswered)
		}
	}
	l.keep(s)
	return l.note(ctx, nil, nil)
}

func (l *line) keep(s *spare) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.spare = s
	s.expiry = time.AfterFunc(spareLife, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.spare == s {
			l.spare = nil
			s.close()
		}
	})
}
