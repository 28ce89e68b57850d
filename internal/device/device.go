// Package device is the seam between tailor and whatever holds the rules.
//
// Each package below it is one kind of device, and kinds lists them by their
// addresses.
package device

import (
	"context"
	"crypto/tls"
	"time"

	"github.com/nats-io/nats.go"

	"tailor/backends"
	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/openflow/ofp"
	"tailor/internal/reconcile"
	"tailor/profiles"
)

// A Device is one connection to a switch. Traits, Apply, Rules, Forward and Work
// are for one goroutine at a time, and after an error the device is of no
// further use. The other methods are safe for concurrent use.
type Device interface {
	backends.Backend
	Info() Info
	// Rules reads the rules that any of the selectors would remove as a
	// non-strict delete. Without selectors it reads all.
	Rules(ctx context.Context, selectors ...*flow.Mod) ([]Entry, error)
	// Work returns what the device has done since it was connected.
	Work() Work

	// Forward sends OpenFlow messages of one version as they are, and returns when
	// the switch has dealt with them. It passes each reply or error to answer. With
	// a nil channel, the messages go by one of the device's own connections.
	Forward(ctx context.Context, on Channel, messages []byte, answer func(ofp.Message)) error
	// Open makes a further connection, for one controller. With events that gets
	// packet-ins and the like from the start, as if the switch had dialled.
	Open(ctx context.Context, v ofp.Version, events bool) (Channel, error)
	// Listen sets the function that gets what the switch sends unasked.
	Listen(Listener)

	// Resign undoes what [Options.Generation] has done to shut out other owners.
	Resign(ctx context.Context) error

	// Done is closed when the connection has ended, and Err then says why.
	Done() <-chan struct{}
	Err() error
	Close()
}

// A Channel is a further connection to an OpenFlow switch. It ends with its device at the latest.
type Channel interface {
	Done() <-chan struct{}
	Err() error
	Close()
}

// A Listener gets a message and the channel that it came on, which is nil for the
// device's own connection. It may keep the message. It runs on any goroutine, and
// nothing more is read from that connection until it returns.
type Listener func(Channel, ofp.Message)

// Info is what a device says of itself.
type Info struct {
	Description ofp.Desc
	DatapathID  uint64
	// Versions are the OpenFlow versions in which the switch can be reached,
	// starting with that of the device's own connection. A device that does not
	// speak OpenFlow has none, and the front end answers controllers in its place.
	Versions []ofp.Version
	// Nicira says that the switch is Open vSwitch, or built on it. It holds a
	// controller's mod under the match that [ofp.Implied] gives.
	Nicira bool
	// Dialled says that tailor made the connection, and not the switch.
	Dialled bool
	// Profile is the one that was given, or else the one that suits the device.
	Profile *profiles.Profile
	// Modelled says that the device exists only in memory, and takes no real time.
	Modelled bool
	// Priced says that [Work.Cost] is the time of the device's steps. Otherwise the
	// front end predicts that from the profile.
	Priced bool
	// Warning is one sentence that the operator should read once, or "".
	Warning string
}

// An Entry is a rule as a switch holds it.
type Entry = reconcile.Entry

// Work counts what a device has done inside, as far as it can tell.
type Work struct {
	Writes, Clears         int
	CacheHits, CacheMisses int
	Fields                 int     // that adds have changed in their slots
	Cost                   float64 // modelled time, in milliseconds
}

// Since returns the work that was done after an earlier count.
func (w Work) Since(earlier Work) Work {
	return Work{
		Writes: w.Writes - earlier.Writes, Clears: w.Clears - earlier.Clears,
		CacheHits: w.CacheHits - earlier.CacheHits, CacheMisses: w.CacheMisses - earlier.CacheMisses, Fields: w.Fields - earlier.Fields,
		Cost: w.Cost - earlier.Cost,
	}
}

// An Endpoint is the place where a device is met.
type Endpoint interface {
	// Connect meets the device, and tries again until ctx ends.
	Connect(ctx context.Context, o Options) (Device, error)
	// Welcome starts taking the calls of a device that dials in, and returns the address
	// for that, or "". onRefusal is told of each caller that is turned away.
	Welcome(onRefusal func(error)) string
	// Close does not close a device that Connect has returned.
	Close()
}

// Options say how to meet a device. Each kind takes those that apply to it.
type Options struct {
	// Name is the switch's name on the bus, and NATS the connection to that.
	Name string
	NATS *nats.Conn
	// Generation, if not zero, shuts out the owners that had a lower one.
	Generation uint64
	// Observe leaves the switch's configuration alone, and readies the connection for messages that are relayed.
	Observe bool
	// Permit, if not nil, is asked before each request that a device makes of its own accord.
	Permit func() error

	// Timeout is how long the device may owe an answer and make no progress.
	Timeout time.Duration
	// Once gives up after the first failed attempt. Otherwise OnRetry, if not
	// nil, is told why an attempt failed before the next is made.
	Once    bool
	OnRetry func(error)

	// Slots says how to fill a device whose slots tailor chooses. Its profile
	// applies to every device, and may be nil.
	Slots tcam.Config
	// Saved are the rules with which a modelled device starts. Others remember their own.
	Saved []*flow.Rule
}

// A Kind is a kind of device, known by the form of its addresses.
type Kind struct {
	// Claims reports whether an address is meant as one of this kind.
	Claims func(address string) bool
	// Syntax shows the form, for error messages.
	Syntax string
	// Unlimited says that any number of switches may have the same address.
	Unlimited bool
	// Check finds mistakes in an address without touching the device. It may be nil.
	Check func(address string) error
	// Open binds the address, if it listens. config may be nil.
	Open func(address string, config *tls.Config) (Endpoint, error)
}
