package driver

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"tailor/backends/tcam"
)

const (
	// maxOps bounds a request, so that even a chip that takes milliseconds for
	// each operation answers well within the timeout.
	maxOps = 1024
	// nudgeAfter is how long an answer may take before we ask whether it will still come.
	nudgeAfter = 200 * time.Millisecond
)

// A client holds one session with a driver. It has one request under way at a
// time, and never repeats an operation. After an error nobody knows what the
// chip holds, and only a new session may go on. It is not safe for concurrent use.
type client struct {
	nc      *nats.Conn
	name    string
	timeout time.Duration
	// allowed is asked before each request that could change the chip.
	allowed func() error

	session string
	fenced  bool // the driver keeps sessions, and so says when it has restarted

	inbox   string // replies come to inbox.N, for the Nth request
	sub     *nats.Subscription
	replies chan *nats.Msg
	sent    int
	buffer  []byte // of the last request
}

func newClient(nc *nats.Conn, name string, timeout time.Duration, allowed func() error) (*client, error) {
	c := &client{nc: nc, name: name, timeout: timeout, allowed: allowed, session: rand.Text(), inbox: nc.NewInbox() + ".", replies: make(chan *nats.Msg, 256)}
	var err error
	c.sub, err = nc.ChanSubscribe(c.inbox+"*", c.replies)
	return c, err
}

func (c *client) close() { _ = c.sub.Unsubscribe() } // it fails only if the connection is gone

func (c *client) header() applyHeader { return applyHeader{Version: version, Session: c.session} }

// open shuts out every earlier session. A driver answers apply requests in
// order, so none of theirs is still running afterwards.
func (c *client) open(ctx context.Context, generation uint64) error {
	h := c.header()
	h.Open, h.Generation = true, generation
	reply, err := c.apply(ctx, h.request())
	if err == nil && reply.Error != "" {
		err = fmt.Errorf("the driver refused a session: %.500q", reply.Error)
	}
	c.fenced = reply.Session == c.session
	return err
}

// ping fails if the session has ended.
func (c *client) ping(ctx context.Context) error {
	_, err := c.send(ctx, c.header().request(), nil)
	return err
}

// A refusal says that a rule can never be written, and that its slot is as it
// was. Unlike after other errors, the session may go on.
type refusal string

func (r refusal) Error() string { return string(r) }

// run has the driver carry out operations, in as many requests as they need. It
// returns how many of them are known to be done.
func (c *client) run(ctx context.Context, ops []tcam.Op) (done int, err error) {
	for done < len(ops) && err == nil {
		request, n := c.pack(ops[done:])
		if n == 0 {
			return done, refusal(fmt.Sprintf("the rule does not fit in a NATS message of %d bytes: raise the server's max_payload", c.nc.MaxPayload()))
		}
		n, err = c.send(ctx, request, ops[done:done+n])
		done += n
	}
	return done, err
}

// pack returns a request with the first n operations, which are as many as fit.
func (c *client) pack(ops []tcam.Op) (request []byte, n int) {
	request = append(c.buffer[:0], c.header().begin()...)
	limit := int(c.nc.MaxPayload()) - len(endOps)
	for ; n < min(len(ops), maxOps); n++ {
		length := len(request)
		if n > 0 {
			request = append(request, ',')
		}
		request = appendOp(request, ops[n])
		if len(request) > limit {
			request = request[:length]
			break
		}
	}
	c.buffer = append(request, endOps...)
	return c.buffer, n
}

// send makes an apply request, and fails unless all of its operations are done.
func (c *client) send(ctx context.Context, request []byte, ops []tcam.Op) (done int, err error) {
	reply, err := c.apply(ctx, request)
	switch {
	case err != nil:
		return 0, err
	case reply.Done < 0 || reply.Done > len(ops):
		return 0, fmt.Errorf("the driver claims to have done %d operations of %d", reply.Done, len(ops))
	case reply.Done == len(ops) && reply.Error != "":
		return reply.Done, fmt.Errorf("the driver reports: %.500q", reply.Error)
	case reply.Done == len(ops):
		return reply.Done, nil
	}
	op := ops[reply.Done]
	if reply.Refused && op.Kind == tcam.Write {
		return reply.Done, refusal(fmt.Sprintf("the driver refuses the rule: %.500q", reply.Error))
	}
	return reply.Done, fmt.Errorf("the driver did not %s slot %d of table %d: %.500q", op.Kind, op.Slot, op.Table, reply.Error)
}

var errLost = errors.New("the driver has lost a request or its reply")

// apply makes one apply request. A driver that is killed answers nothing, and
// neither does one that is slow. An empty request tells them apart long before
// the timeout: if that is answered first, the real one never will be.
func (c *client) apply(ctx context.Context, request []byte) (reply applyReply, err error) {
	if err := c.allowed(); err != nil {
		return reply, err
	}
	overtaken, err := c.ask(ctx, applySubject(c.name), request, c.header().request(), &reply)
	if err == nil && overtaken {
		err = errLost
	}
	return reply, err
}

// page reads valid slots from the given one on. Reading is safe to repeat.
func (c *client) page(ctx context.Context, offset int) (reply readReply, err error) {
	request, _ := json.Marshal(readRequest{version, offset}) // numbers always encode
	_, err = c.ask(ctx, readSubject(c.name), request, request, &reply)
	if err == nil && reply.Error != "" {
		err = fmt.Errorf("the driver could not read its slots: %.500q", reply.Error)
	}
	return reply, err
}

// read returns all valid slots, in order.
func (c *client) read(ctx context.Context) (entries []entry, err error) {
	for more := true; more; {
		reply, err := c.page(ctx, len(entries))
		if err != nil {
			return nil, err
		}
		if reply.More && len(reply.Entries) == 0 {
			return nil, fmt.Errorf("the driver gave no entry at offset %d, and yet says that there are more", len(entries))
		}
		for _, e := range reply.Entries {
			if e.Slot < 0 || e.Slot >= tcam.MaxCapacity {
				return nil, fmt.Errorf("the driver gave the impossible slot %d of table %d", e.Slot, e.Table)
			}
			n := len(entries)
			if n > 0 && !entries[n-1].before(e) {
				return nil, fmt.Errorf("the driver gave slot %d of table %d after slot %d of table %d: entries must come in order, from the offset on",
					e.Slot, e.Table, entries[n-1].Slot, entries[n-1].Table)
			}
			entries = append(entries, e)
		}
		more = reply.More
	}
	return entries, nil
}

// count fails unless the chip has exactly n valid slots. It reads only the last.
func (c *client) count(ctx context.Context, n int) error {
	reply, err := c.page(ctx, max(n-1, 0))
	endsThere := len(reply.Entries) == min(n, 1) && !reply.More
	if err == nil && !endsThere {
		err = fmt.Errorf("the chip no longer has the %d entries that it was given", n)
	}
	return err
}

// ask sends a request, and while there is no answer sends nudges, ever more
// rarely. It decodes the first answer, and reports whether that was to a nudge.
func (c *client) ask(ctx context.Context, subject string, request, nudge []byte, reply any) (overtaken bool, err error) {
	publish := func(data []byte) error {
		c.sent++
		return c.nc.PublishRequest(subject, c.inbox+strconv.Itoa(c.sent), data)
	}
	if err := publish(request); err != nil {
		return false, err
	}
	first, began := c.sent, time.Now()
	timer := time.NewTimer(min(nudgeAfter, c.timeout))
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return false, ctx.Err()
		case <-timer.C:
			waited := time.Since(began)
			if waited >= c.timeout && len(c.replies) == 0 {
				return false, fmt.Errorf("the driver has not answered on %s for %v", subject, c.timeout)
			}
			if err := publish(nudge); err != nil {
				return false, err
			}
			timer.Reset(max(min(waited, c.timeout-waited), time.Millisecond))
		case m := <-c.replies:
			number, _ := strconv.Atoi(strings.TrimPrefix(m.Subject, c.inbox))
			if number < first {
				continue // it answers a nudge of an earlier request
			}
			return number > first, decodeReply(subject, m, reply)
		}
	}
}

func decodeReply(subject string, m *nats.Msg, reply any) error {
	const noResponders = "503"
	if len(m.Data) == 0 && m.Header.Get("Status") == noResponders {
		return fmt.Errorf("no driver listens on %s: start one", subject)
	}
	if err := json.Unmarshal(m.Data, reply); err != nil {
		return fmt.Errorf("the driver's reply on %s, %.100q, is not as docs/reference/driver.md says: %w", subject, m.Data, err)
	}
	return nil
}
