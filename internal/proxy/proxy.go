// Package proxy plays a switch to an OpenFlow controller, and carries each
// connection over the bus to the relay that serve runs for the real switch.
//
// It keeps no state that outlives a connection. Whenever it cannot be sure
// that both directions are whole and in order, it hangs up on the controller.
package proxy

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/rs/zerolog"

	"tailor/internal/bus"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/internal/proxy/relay"
	"tailor/internal/wait"
)

// maxConnections bounds the controllers that a listening proxy serves at once.
const maxConnections = 64

// A Proxy stands for one switch.
type Proxy struct {
	Switch     string
	Bus        *bus.Conn
	Controller *ofconn.Endpoint
	// MergeBarriers lets the controller's barriers that are already waiting share one batch.
	MergeBarriers bool
	Log           zerolog.Logger
	// Relay, if not nil, is the switch's relay in this same process.
	Relay *relay.Relay

	line *line // to the controller, if it is shared with other proxies
}

// Run serves the controller until ctx ends.
func (p *Proxy) Run(ctx context.Context) {
	if p.Controller.Listens() {
		p.listen(ctx)
	} else {
		p.dial(ctx)
	}
}

func (p *Proxy) listen(ctx context.Context) {
	p.Log.Info().Str("address", p.Controller.Addr()).Msg("listening for the controller")
	var sessions sync.WaitGroup
	defer sessions.Wait()
	busy := make(chan struct{}, maxConnections)
	for {
		busy <- struct{}{}
		raw, err := p.Controller.Connect(ctx)
		if err != nil {
			return
		}
		sessions.Go(func() {
			defer func() { <-busy }()
			defer raw.Close()
			versions, err := p.awaitOffer(ctx)
			if err == nil {
				err = p.greet(ctx, raw, versions)
			}
			p.report(ctx, err)
		})
	}
}

// dial keeps one connection to the controller, but only while the switch is there.
func (p *Proxy) dial(ctx context.Context) {
	if p.line == nil {
		p.line = newLine(p.Controller, nil)
	}
	defer p.line.use()()
	var backoff wait.Backoff
	var last string
	for {
		began := time.Now()
		err := p.dialOnce(ctx)
		if time.Since(began) > relay.Patience {
			backoff, last = wait.Backoff{}, ""
		}
		if err != nil && err.Error() != last { // one line for an outage, not one a second
			last = err.Error()
			p.report(ctx, err)
		}
		if backoff.Wait(ctx) != nil {
			return
		}
	}
}

func (p *Proxy) dialOnce(ctx context.Context) error {
	versions, err := p.offer(ctx)
	if err != nil {
		return err
	}
	conn, err := p.line.connect(ctx, versions)
	if err != nil {
		return err
	}
	defer p.line.occupy()()
	return p.serve(ctx, conn)
}

func (p *Proxy) report(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil {
		p.Log.Warn().Err(err).Msg("no session with the controller")
	}
}

func (p *Proxy) greet(ctx context.Context, raw net.Conn, versions []ofp.Version) error {
	conn, err := ofconn.Handshake(ctx, raw, versions...)
	if err != nil {
		return err
	}
	return p.serve(ctx, conn)
}

// serve carries one connection until it ends. The error is nil if the controller ended it.
func (p *Proxy) serve(ctx context.Context, conn *ofconn.Conn) error {
	defer conn.Close()
	s := newSession(p, conn)
	if err := s.open(ctx); err != nil {
		return err
	}
	defer s.close(ctx)
	p.Log.Info().Str("controller", conn.Peer()).Stringer("openflow", conn.Version()).Msg("controller connected")
	return s.run(ctx)
}

// awaitOffer lets a controller that has dialled wait for a serve that is just starting.
func (p *Proxy) awaitOffer(ctx context.Context) ([]ofp.Version, error) {
	const startup = 3 * time.Second
	var backoff wait.Backoff
	for began := time.Now(); ; {
		versions, err := p.offer(ctx)
		if err == nil || time.Since(began) > startup || backoff.Wait(ctx) != nil {
			return versions, err
		}
	}
}

func (p *Proxy) offer(ctx context.Context) ([]ofp.Version, error) {
	response, err := p.ask(ctx, relay.Request{Op: relay.Offer})
	if err != nil {
		return nil, err
	}
	var versions []ofp.Version
	for _, v := range response.Versions {
		if v >= int(ofp.V10) && v <= int(ofp.V15) {
			versions = append(versions, ofp.Version(v))
		}
	}
	if len(versions) == 0 {
		return nil, errors.New("serve offers no OpenFlow version that this proxy knows")
	}
	return versions, nil
}

func (p *Proxy) ask(ctx context.Context, request relay.Request) (response relay.Response, err error) {
	ctx, cancel := context.WithTimeout(ctx, relay.Patience)
	defer cancel()
	body, err := json.Marshal(request)
	if err != nil {
		return response, err
	}
	reply, err := p.exchange(ctx, body)
	if errors.Is(err, nats.ErrNoResponders) {
		return response, fmt.Errorf("no serve is connected to a switch named %q; see `tailor status`", p.Switch)
	}
	if err == nil {
		err = json.Unmarshal(reply.Data, &response)
	}
	if err != nil {
		return response, fmt.Errorf("asking serve about %q: %w", p.Switch, err)
	}
	if response.Error != "" {
		return response, errors.New(response.Error)
	}
	return response, nil
}

// exchange sends a request to the switch's relay. One that arrives just as the relay closes is dropped, so
// while there is no reply a harmless request follows. The relay answers in order: if that
// is answered first, or finds nobody, the reply will never come.
func (p *Proxy) exchange(ctx context.Context, request []byte) (*nats.Msg, error) {
	const followAfter = 250 * time.Millisecond
	nc, subject := p.Bus.NATS(), relay.RequestSubject(p.Switch)
	inbox := nc.NewInbox()
	replyTo, followerTo := inbox+".reply", inbox+".follower"
	replies, err := nc.SubscribeSync(inbox + ".*")
	if err != nil {
		return nil, err
	}
	defer func() { _ = replies.Unsubscribe() }() // fails only if the bus is gone

	follower, _ := json.Marshal(relay.Request{Op: relay.Offer}) // cannot fail
	for err = nc.PublishRequest(subject, replyTo, request); err == nil; err = nc.PublishRequest(subject, followerTo, follower) {
		brief, cancel := context.WithTimeout(ctx, followAfter)
		reply, err := replies.NextMsgWithContext(brief)
		cancel()
		switch {
		case err == nil && reply.Subject == followerTo:
			return nil, errors.New("serve lost the switch meanwhile")
		case !errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil:
			return reply, err
		}
	}
	return nil, err
}
