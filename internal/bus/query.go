package bus

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"tailor/internal/wait"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"
)

// A dump comes in pieces. Each says how long the whole is, and which message
// was the last to shape the table.
const (
	sizeHeader     = "Tailor-Size"
	positionHeader = "Tailor-Position"
	errorHeader    = "Tailor-Error"
	// A request for another view than flow text is viewPrefix and its name. viewHeader repeats
	// that name, since an earlier release does not read the request.
	viewPrefix = "view "
	viewHeader = "Tailor-View"

	dumpTimeout = 30 * time.Second
)

// ErrUnserved means that a switch has a queue, but no process answers for it.
var ErrUnserved = errors.New("no tailor serve owns this switch now")

var errOldServe = errors.New("its serve does not know this request: upgrade it")

// The states of a switch's connection.
const (
	Connected  = "connected"
	Connecting = "connecting"
	Unserved   = "unserved"
	Refused    = "refused" // of a peer that is no switch of the bus
)

// Status is a switch's health.
type Status struct {
	Name       string `json:"name"`
	Owner      string `json:"owner"`
	Connection string `json:"connection"`
	Backend    string `json:"backend"`
	Scheme     string `json:"scheme"`
	Profile    string `json:"profile"`
	Position   uint64 `json:"position"` // the last message with a result
	Lag        uint64 `json:"lag"`      // messages without one
	Rules      int    `json:"rules"`
	// HeldBack counts the wanted rules that the switch no longer takes, and those that they shadow.
	HeldBack int `json:"held_back,omitempty"`
	// Warning is a lasting problem: rules that are held back, or timings that contradict the profile.
	Warning string `json:"warning,omitempty"`
	// Released says that the switch has been handed back, and is now only passed through to.
	Released bool `json:"released,omitempty"`
	// Observed is set under --observe.
	Observed *Observed `json:"observed,omitempty"`
	// Occupancy is the used share of the fullest table, if Capacity is known.
	Occupancy float64 `json:"occupancy"`
	Capacity  int     `json:"capacity"`
	// Tables are those that hold a rule, or have held one under this owner, in order.
	Tables      []TableStatus `json:"tables,omitempty"`
	LastError   string        `json:"last_error"`
	LastErrorAt time.Time     `json:"last_error_at,omitzero"`
}

// TableStatus says how full one table is. Capacity and Occupancy are 0 if its size is not known.
type TableStatus struct {
	Table     uint8   `json:"table"`
	Rules     int     `json:"rules"`
	Capacity  int     `json:"capacity"`
	Occupancy float64 `json:"occupancy"`
}

// Dump is a switch's table as flow text, as it was after message Position.
type Dump struct {
	Position uint64
	Text     []byte
}

// Answers are what a switch's owner does on request.
type Answers struct {
	Status func() Status
	Dump   func() (Dump, error)
	// View gives the table in another form than flow text.
	View    func(name string) (Dump, error)
	Release func(undo bool) error
}

// undoRelease is the body of a request to take a released switch up again.
const undoRelease = "undo"

// Answer replies to requests about a switch until stop is called.
func (s *Store) Answer(name string, a Answers) (stop func(), err error) {
	// A reply that cannot be sent shows as a timeout to whoever asked.
	handlers := map[string]nats.MsgHandler{
		statusSubject: func(m *nats.Msg) {
			data, _ := json.Marshal(a.Status())
			_ = m.Respond(data)
		},
		dumpSubject: func(m *nats.Msg) { s.answerDump(m, a) },
		releaseSubject: func(m *nats.Msg) {
			var failure []byte
			if err := a.Release(string(m.Data) == undoRelease); err != nil {
				failure = []byte(clip(err.Error()))
			}
			_ = m.Respond(failure)
		},
	}
	var subscriptions []*nats.Subscription
	stop = func() {
		for _, sub := range subscriptions {
			// A request that has arrived is still answered, or its sender would wait in vain.
			if sub.Drain() != nil {
				unsubscribe(sub)
			}
		}
	}
	for subject, handle := range handlers {
		sub, err := s.nc.Subscribe(subject+name, handle)
		if err != nil {
			stop()
			return nil, err
		}
		subscriptions = append(subscriptions, sub)
	}
	return stop, nil
}

func (s *Store) answerDump(m *nats.Msg, a Answers) {
	dump, view := a.Dump, ""
	if name, isView := strings.CutPrefix(string(m.Data), viewPrefix); isView && CheckName(name) == nil {
		dump, view = func() (Dump, error) { return a.View(name) }, name
	}
	d, err := dump()
	header := nats.Header{sizeHeader: {strconv.Itoa(len(d.Text))}, positionHeader: {strconv.FormatUint(d.Position, 10)}}
	if view != "" {
		header.Set(viewHeader, view)
	}
	if err != nil {
		header.Set(errorHeader, err.Error())
	}
	for first := true; first || len(d.Text) > 0; first = false {
		n := min(len(d.Text), s.MaxData())
		_ = m.RespondMsg(&nats.Msg{Header: header, Data: d.Text[:n]})
		d.Text = d.Text[n:]
	}
}

// Status returns one switch's health. That it has no owner is a state and not
// an error; that the bus does not know it is ErrUnknownSwitch.
func (c *Conn) Status(ctx context.Context, name string) (Status, error) {
	queue, err := c.queueOf(ctx, name)
	if err != nil {
		return Status{}, err
	}
	st := Status{Name: name, Connection: Unserved}
	asking, cancel := context.WithTimeout(ctx, requestTimeout/2)
	defer cancel()
	if m, err := c.nc.RequestWithContext(asking, statusSubject+name, nil); err == nil {
		if err := json.Unmarshal(m.Data, &st); err != nil {
			return st, fmt.Errorf("switch %s: unreadable status: %w", name, err)
		}
	} else if err := c.denied(statusSubject + name); err != nil {
		return st, err
	}
	results, err := c.stream(ctx, resultsStream+name)
	if err != nil {
		return st, fmt.Errorf("switch %s: open the results: %w", name, err)
	}
	st.Position = results.CachedInfo().State.LastSeq
	st.Lag = max(queue.CachedInfo().State.LastSeq, st.Position) - st.Position
	return st, nil
}

// Statuses returns the health of all switches on the bus, by name.
func (c *Conn) Statuses(ctx context.Context) ([]Status, error) {
	names, err := c.Switches(ctx)
	if err != nil {
		return nil, fmt.Errorf("list the switches: %w", err)
	}
	all := make([]Status, len(names))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(64)
	for i, name := range names {
		g.Go(func() (err error) {
			all[i], err = c.Status(ctx, name)
			return err
		})
	}
	return all, g.Wait()
}

// Switches returns the names of all switches on the bus, in order.
func (c *Conn) Switches(ctx context.Context) ([]string, error) {
	var names []string
	list := c.js.StreamNames(ctx)
	for stream := range list.Name() {
		if name, ok := strings.CutPrefix(stream, queueStream); ok {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names, diagnose(list.Err())
}

// queueOf looks up a switch's queue.
func (c *Conn) queueOf(ctx context.Context, name string) (queue jetstream.Stream, err error) {
	if err := CheckName(name); err != nil {
		return nil, err
	}
	var denied error
	err = persist(ctx, func() error {
		if queue, err = c.stream(ctx, queueStream+name); err != nil {
			denied = c.denied(jetstream.DefaultAPIPrefix + "STREAM.INFO." + queueStream + name)
		}
		if denied != nil {
			return denied
		}
		return err
	})
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return nil, fmt.Errorf(`switch %s: %w: "tailor status" lists those there are, and "tailor serve --switch %[1]s=..." adds it`, name, ErrUnknownSwitch)
	}
	if err != nil {
		return nil, fmt.Errorf("switch %s: %w", name, diagnose(err))
	}
	return queue, nil
}

// Served returns a switch's status once it has an owner. It waits as long as
// a takeover lasts, then returns ErrUnserved.
func (c *Conn) Served(ctx context.Context, name string) (Status, error) {
	for start := time.Now(); ; {
		st, err := c.Status(ctx, name)
		if err != nil || st.Connection != Unserved {
			return st, err
		}
		if time.Since(start) > requestTimeout || !pause(ctx) {
			return st, fmt.Errorf(`switch %s: %w: start "tailor serve --switch %[1]s=...", or with --accept wait for the switch to dial in`, name, ErrUnserved)
		}
	}
}

// Dump asks a switch's owner for its table.
func (c *Conn) Dump(ctx context.Context, name string) (Dump, error) { return c.View(ctx, name, "") }

// View is Dump for one of the owner's [Answers.View].
func (c *Conn) View(ctx context.Context, name, view string) (Dump, error) {
	if _, err := c.Served(ctx, name); err != nil {
		return Dump{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, dumpTimeout)
	defer cancel()
	d, err := c.collectDump(ctx, name, view)
	if err != nil {
		return Dump{}, fmt.Errorf("switch %s: ask for its table: %w", name, errors.Join(err, c.denied(dumpSubject+name)))
	}
	return d, nil
}

func (c *Conn) collectDump(ctx context.Context, name, view string) (d Dump, err error) {
	sub, err := c.subscribe(c.nc.NewInbox())
	if err != nil {
		return d, err
	}
	defer unsubscribe(sub)
	var request []byte
	if view != "" {
		request = []byte(viewPrefix + view)
	}
	if err := c.nc.PublishRequest(dumpSubject+name, sub.Subject, request); err != nil {
		return d, err
	}
	for {
		m, err := sub.NextMsgWithContext(ctx)
		if err != nil {
			return d, err
		}
		if text := m.Header.Get(errorHeader); text != "" {
			return d, errors.New(text)
		}
		if m.Header.Get(viewHeader) != view {
			return d, errOldServe
		}
		d.Text = append(d.Text, m.Data...)
		if m.Header.Get(sizeHeader) == strconv.Itoa(len(d.Text)) {
			d.Position, err = strconv.ParseUint(m.Header.Get(positionHeader), 10, 64)
			return d, err
		}
	}
}

// Release has a switch's owner hand it back, and returns when that is done.
func (c *Conn) Release(ctx context.Context, name string) error {
	return c.askRelease(ctx, name, nil, "not released")
}

// UndoRelease has the owner of a released switch serve it by its settings again.
func (c *Conn) UndoRelease(ctx context.Context, name string) error {
	return c.askRelease(ctx, name, []byte(undoRelease), "not taken up again")
}

func (c *Conn) askRelease(ctx context.Context, name string, body []byte, failed string) error {
	ctx, cancel := context.WithCancelCause(ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer cancel(nil)
	if _, err := c.queueOf(ctx, name); err != nil {
		return err
	}
	if c.invite(ctx, name) {
		watcher.Go(func() { c.keepInviting(ctx, name) })
		if err := c.awaitInvited(ctx, name); err != nil {
			return err
		}
	}
	if _, err := c.Served(ctx, name); err != nil {
		return err
	}
	// It takes as long as moving every rule, so it is given up only when the owner is.
	watcher.Go(func() {
		for wait.For(ctx, time.Second) {
			st, err := c.Status(ctx, name)
			if err == nil && st.Connection == Unserved {
				err = ErrUnserved
			}
			if err := cmp.Or(err, c.denied(releaseSubject+name)); err != nil {
				cancel(err)
			}
		}
	})
	m, err := c.nc.RequestWithContext(ctx, releaseSubject+name, body)
	if errors.Is(err, nats.ErrNoResponders) {
		err = errOldServe
	} else if err == nil && len(m.Data) > 0 {
		err = errors.New(string(m.Data))
	}
	if err != nil {
		return fmt.Errorf("switch %s is %s: %w", name, failed, cmp.Or(context.Cause(ctx), err))
	}
	return nil
}
