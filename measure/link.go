package measure

import (
	"context"
	"errors"
	"fmt"
	"time"

	"tailor/flow"
	"tailor/internal/fitness"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
)

// patience is how long a switch may take over one answer.
const patience = 30 * time.Second

// errLost marks the errors after which a link is of no further use.
var errLost = errors.New("lost the connection to the switch")

// A link asks a switch one thing at a time. An answer that comes after its
// question was abandoned is ignored.
type link struct {
	conn    *ofconn.Conn
	encoder ofp.Encoder
	xid     uint32
	inbox   chan ofp.Message // closed once readErr is set
	readErr error
	removed []*flow.Rule // the probes of package fitness that the switch has reported as removed
}

func newLink(conn *ofconn.Conn) *link {
	// The inbox has room for an error for every mod of a burst, so that the
	// switch can go on reading while a burst is being written.
	l := &link{conn: conn, encoder: ofp.Encoder{Version: conn.Version()}, inbox: make(chan ofp.Message, 8*largestBurst)}
	go func() {
		defer close(l.inbox)
		for {
			m, err := conn.Read()
			if err != nil {
				l.readErr = err
				return
			}
			if m.Type() != ofp.TypePacketIn || len(l.inbox) < largestBurst { // others' traffic must not crowd out answers
				l.inbox <- m
			}
		}
	}()
	return l
}

func (l *link) close() {
	l.conn.Close()
	for range l.inbox { //nolint:revive // draining lets the reader end
	}
}

func (l *link) version() ofp.Version { return l.encoder.Version }

// legacy reports OpenFlow 1.0, which has no cookie masks and no bundles.
func (l *link) legacy() bool { return l.version() == ofp.V10 }

func (l *link) nextXID() uint32 {
	l.xid++
	return l.xid
}

func (l *link) write(messages []byte) error {
	if err := l.conn.Write(messages); err != nil {
		return fmt.Errorf("%w: %w", errLost, err)
	}
	return nil
}

// next returns the next message, or nil once the timer has fired.
func (l *link) next(ctx context.Context, timer <-chan time.Time) (ofp.Message, error) {
	select {
	case m, ok := <-l.inbox:
		if !ok {
			return nil, fmt.Errorf("%w: %w", errLost, l.readErr)
		}
		return m, nil
	case <-timer:
		return nil, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// exchange sends messages whose transaction ids run from first to the latest,
// and passes their answers to handle until it reports that it is done.
func (l *link) exchange(ctx context.Context, first uint32, messages []byte, handle func(ofp.Message) (done bool, err error)) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err := l.write(messages); err != nil {
		return err
	}
	for timer := time.NewTimer(patience); ; {
		m, err := l.next(ctx, timer.C)
		switch {
		case err != nil:
			return err
		case m == nil:
			return fmt.Errorf("%w: no answer in %v", errLost, patience)
		case m.Type() == ofp.TypeFlowRemoved:
			l.noteRemoval(m)
			continue
		case m.XID() < first || m.XID() > l.xid || m.Type() == ofp.TypePacketIn:
			continue
		}
		if done, err := handle(m); done || err != nil {
			return err
		}
		timer.Reset(patience)
	}
}

func (l *link) noteRemoval(m ofp.Message) {
	if report, err := ofp.ParseFlowRemoved(m); err == nil && fitness.IsProbe(&report.Rule.Match) {
		l.removed = append(l.removed, &report.Rule)
	}
}

// refusal returns the error that m carries, if it is an error message.
func refusal(m ofp.Message) error {
	if m.Type() != ofp.TypeError {
		return nil
	}
	e, err := ofp.ParseError(m)
	if err != nil {
		return err
	}
	return e
}

// ask sends a request that has the latest transaction id, and returns its one reply.
func (l *link) ask(ctx context.Context, request ofp.Message) (reply ofp.Message, err error) {
	err = l.exchange(ctx, l.xid, request, func(m ofp.Message) (bool, error) {
		reply = m
		return true, refusal(m)
	})
	return reply, err
}

func (l *link) describe(ctx context.Context) (ofp.Desc, error) {
	reply, err := l.ask(ctx, ofp.MultipartRequest(l.version(), l.nextXID(), ofp.MultipartDesc, nil))
	if err != nil {
		return ofp.Desc{}, err
	}
	return ofp.ParseDesc(reply)
}

// rules returns the rules of all tables.
func (l *link) rules(ctx context.Context) ([]flow.Rule, error) { return l.selected(ctx, nil) }

// selected returns the rules that a non-strict delete would remove.
func (l *link) selected(ctx context.Context, selector *flow.Mod) ([]flow.Rule, error) {
	request, err := l.encoder.FlowQuery(l.nextXID(), selector)
	if err != nil {
		return nil, err
	}
	var (
		rules   []flow.Rule
		decoder ofp.Decoder
	)
	err = l.exchange(ctx, l.xid, request, func(m ofp.Message) (bool, error) {
		if err := refusal(m); err != nil {
			return true, err
		}
		page, more, err := decoder.FlowStats(m)
		for _, entry := range page {
			if entry.Unreadable {
				entry.Rule.Match = flow.Match{} // it is no probe, and could take any packet
			}
			if l.legacy() && isOurs(&entry.Rule) {
				entry.Rule.Table = 0 // in OpenFlow 1.0 the switch chooses the table, and a mod names none
			}
			rules = append(rules, entry.Rule)
		}
		return !more, err
	})
	if err != nil {
		return nil, fmt.Errorf("reading the switch's rules: %w", err)
	}
	return rules, nil
}

// apply sends mods and a barrier, and returns the time until the barrier's
// reply. If the switch refuses any, the error is its first [ofp.Error].
func (l *link) apply(ctx context.Context, mods []flow.Mod, bundled bool) (time.Duration, error) {
	first := l.xid + 1
	messages, err := l.encode(mods, bundled)
	if err != nil {
		return 0, err
	}
	messages = append(messages, ofp.New(l.version(), ofp.TypeBarrierRequest, l.nextXID(), nil)...)
	var refused error
	start := time.Now()
	err = l.exchange(ctx, first, messages, func(m ofp.Message) (bool, error) {
		if refused == nil {
			refused = refusal(m)
		}
		return m.XID() == l.xid, nil
	})
	if err == nil {
		err = refused
	}
	return time.Since(start), err
}

func (l *link) encode(mods []flow.Mod, bundled bool) (messages []byte, err error) {
	bundle := l.xid
	control := func(op ofp.BundleOp) {
		if bundled {
			c := ofp.BundleControl{ID: bundle, Op: op, Flags: ofp.BundleOrdered}
			messages = append(messages, c.Encode(l.version(), l.nextXID())...)
		}
	}
	control(ofp.BundleOpen)
	for i := range mods {
		// As text, a modify would give the rule the cookie -1 in OpenFlow 1.0.
		mods[i].Version = uint8(l.version())
		m, err := l.encoder.AppendFlowMod(nil, l.nextXID(), &mods[i])
		if err == nil && bundled {
			m, err = ofp.BundleAdd{ID: bundle, Flags: ofp.BundleOrdered, Message: m}.Append(nil)
		}
		if err != nil {
			return nil, err
		}
		messages = append(messages, m...)
	}
	control(ofp.BundleCommit)
	return messages, nil
}

// refused reports whether err is the switch's own refusal of a request.
func refused(err error) bool { return errors.As(err, new(ofp.Error)) }

func tableFull(err error) bool {
	e, ok := errors.AsType[ofp.Error](err)
	return ok && e.Code == ofp.TableFull
}
