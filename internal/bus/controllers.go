package bus

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"tailor/internal/wait"
)

// While no controller can be reached, serve keeps out the switches that dial in. This file has the two
// requests that bear on that.

const (
	// InvitationLife is how long an invitation holds. It is repeated for as long as it is needed.
	InvitationLife = 3 * time.Second
	inviteEvery    = InvitationLife / 6
	// dialPatience is how long an invited switch may take to dial. Open vSwitch backs off to 8 s.
	dialPatience = 30 * time.Second
)

func vouchSubject(controllers []string) string {
	digest := sha256.Sum256([]byte(strings.Join(slices.Sorted(slices.Values(controllers)), "\n")))
	return fmt.Sprintf("%s%x", controllersSubject, digest[:8])
}

// Vouch tells other processes, until stop is called, that one of these controllers can be reached.
func (c *Conn) Vouch(controllers []string) (stop func()) {
	sub, err := c.nc.Subscribe(vouchSubject(controllers), func(m *nats.Msg) { _ = m.Respond(nil) })
	if err != nil {
		return func() {} // the others then find out for themselves
	}
	return func() { unsubscribe(sub) }
}

// Vouched reports whether any process vouches for these controllers.
func (c *Conn) Vouched(ctx context.Context, controllers []string) bool {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_, err := c.nc.RequestWithContext(ctx, vouchSubject(controllers), nil)
	return err == nil
}

// TakeInvitations calls invite with the name of each switch that an operator needs connected, controller or not.
// It lasts as long as the connection.
func (c *Conn) TakeInvitations(invite func(name string)) error {
	_, err := c.nc.Subscribe(inviteSubject+"*", func(m *nats.Msg) {
		name := strings.TrimPrefix(m.Subject, inviteSubject)
		if CheckName(name) == nil {
			invite(name)
			_ = m.Respond(nil) // it is asked again
		}
	})
	return err
}

// invite reports whether any process will let the switch in.
func (c *Conn) invite(ctx context.Context, name string) bool {
	ctx, cancel := context.WithTimeout(ctx, InvitationLife/3)
	defer cancel()
	_, err := c.nc.RequestWithContext(ctx, inviteSubject+name, nil)
	return err == nil
}

// keepInviting repeats an invitation until ctx ends.
func (c *Conn) keepInviting(ctx context.Context, name string) {
	for wait.For(ctx, inviteEvery) {
		c.invite(ctx, name)
	}
}

// awaitInvited waits for an invited switch to dial in.
func (c *Conn) awaitInvited(ctx context.Context, name string) error {
	for start := time.Now(); ; {
		st, err := c.Status(ctx, name)
		if err != nil || st.Connection == Connected {
			return err
		}
		if time.Since(start) > dialPatience || !pause(ctx) {
			return fmt.Errorf(`switch %s has not connected in %s: if it no longer dials serve, stop that, and run "tailor release %[1]s --data DIR --switch ADDRESS"`, name, dialPatience)
		}
	}
}
