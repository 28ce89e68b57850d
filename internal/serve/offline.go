package serve

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"tailor/internal/bus"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/wait"
)

// This file hands a switch back when no serve is running, by running one that has no other switch and no clients.

const (
	// failPatience is how long attempts to reach the switch may fail.
	failPatience = 2 * time.Second
	// dialInPatience is how long a switch may take to dial in.
	dialInPatience = 30 * time.Second
)

// ErrReleased means that a switch has been handed back already.
var ErrReleased = errors.New("it is released already")

// An Offline is a switch of a serve that is not running.
type Offline struct {
	Name    string
	Data    string // that serve's directory
	Address string // as for Config.Switches
	TLS     ofconn.TLSFiles
}

// Release does what [bus.Conn.Release] has a running serve do.
func (o Offline) Release(ctx context.Context, log zerolog.Logger) error {
	queueSize, err := o.inspect(ctx, log)
	if errors.Is(err, bus.ErrInUse) {
		return fmt.Errorf(`a running serve is using %s: ask it, by "tailor release %s" without --data and --switch`, o.Data, o.Name)
	}
	if err != nil {
		return err
	}
	s, err := Open(ctx, Config{
		Data: o.Data, QueueMB: int(queueSize >> 20), private: true,
		Switches: map[string]Switch{o.Name: {Address: o.checkedAddress()}}, SwitchTLS: o.TLS,
	}, log)
	if err != nil {
		return err
	}
	defer s.Close()
	serving, stop := context.WithCancel(ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	running.Go(func() { s.run(serving) })
	if err := s.allOwners()[0].awaitConnected(ctx); err != nil {
		return fmt.Errorf("switch %s is not released: %w", o.Name, err)
	}
	return s.conn.Release(ctx, o.Name)
}

// inspect checks that the directory has the switch, which a serve would create, and returns the size of its queue.
func (o Offline) inspect(ctx context.Context, log zerolog.Logger) (queueSize int64, err error) {
	if !bus.HasStore(o.Data) {
		return 0, fmt.Errorf("%s holds no data of tailor: give the --data that serve had", o.Data)
	}
	server, err := bus.Embed(bus.ServerOptions{Data: o.Data, Log: log, Hold: true})
	if err != nil {
		return 0, err
	}
	defer server.Close()
	conn, err := server.Connect()
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	store, err := conn.StoreOf(ctx, o.Name)
	if errors.Is(err, bus.ErrUnknownSwitch) {
		names, _ := conn.Switches(ctx) // they are only a hint
		return 0, fmt.Errorf("%s has no switch %s, but these: %.500s", o.Data, o.Name, strings.Join(names, ", "))
	}
	if err != nil {
		return 0, err
	}
	saved, err := lastCheckpoint(ctx, store, o.Name)
	if err != nil {
		return 0, fmt.Errorf("switch %s: %w", o.Name, err)
	}
	if saved.Released {
		return 0, ErrReleased
	}
	return store.QueueSize(), nil
}

// checkedAddress adds the datapath id of a switch that is named by it, so that a slip cannot give another switch its table.
func (o Offline) checkedAddress() string {
	id, err := ofconn.ParseDatapathID(o.Name)
	namedByID := err == nil && o.Name == bus.DefaultName(id)
	address, err := ofconn.ParseAddress(o.Address)
	if namedByID && err == nil && !address.HasDatapathID {
		return o.Address + ",dpid=" + o.Name
	}
	return o.Address
}

// awaitConnected waits for as long as the switch is at work, since comparing a large table takes time.
func (o *owner) awaitConnected(ctx context.Context) error {
	for start := time.Now(); wait.For(ctx, retryPause/10); {
		status, listener := o.status(), o.listener()
		switch {
		case status.Connection == bus.Connected:
			return nil
		case status.LastErrorAt.Sub(start) > failPatience:
			return errors.New(status.LastError)
		case listener != nil && !listener.Occupied() && time.Since(start) > dialInPatience:
			return fmt.Errorf("it has not dialled %s in %s", listener.Addr(), dialInPatience)
		}
		if problem := o.server.busProblem(); problem != "" {
			return errors.New(problem)
		}
	}
	return ctx.Err()
}
