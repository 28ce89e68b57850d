// Package relay is the switch's end of a proxied controller's session.
//
// A proxy publishes what its controller says to the switch's durable stream,
// marked with its session. Flow-mods go through the pipeline like any
// others. The [Relay] answers for them, passes all other messages to the
// switch, and publishes what the switch says on [ReplySubject].
//
// A session lasts no longer than the connection to the switch, so that a
// controller learns of an outage as it would directly: by being cut off.
package relay

import (
	"time"

	"tailor/internal/openflow/ofp"
)

// Headers of the messages between a proxy and a relay.
const (
	// OffsetHeader counts the bytes that a session was sent before this
	// message. Replies are not stored, so it is how a proxy notices a loss.
	OffsetHeader = "Tailor-Offset"
	// EndHeader ends a session, and says why.
	EndHeader = "Tailor-End"
)

// A proxy asks [Keep] every Heartbeat. Either end gives up after Patience.
const (
	Heartbeat = 3 * time.Second
	Patience  = 10 * time.Second
)

// RequestSubject is where the relay of a switch takes a [Request].
func RequestSubject(name string) string { return "tailor.sessions." + name }

// ReplySubject carries raw OpenFlow from a switch to one session.
func ReplySubject(name, session string) string { return "tailor.replies." + name + "." + session }

// An Op is what a proxy asks of a relay.
type Op string

// The operations, in the order of a session's life.
const (
	Offer Op = "offer" // which versions may a session have?
	Open  Op = "open"
	Keep  Op = "keep"
	Close Op = "close"
)

// A Request is a proxy's question, as JSON.
type Request struct {
	Op      Op          `json:"op"`
	Session string      `json:"session,omitempty"`
	Version ofp.Version `json:"version,omitempty"`
	// Events says that the controller gets packet-ins without asking, as it
	// does from a switch that dials it.
	Events        bool `json:"events,omitempty"`
	MergeBarriers bool `json:"merge_barriers,omitempty"`
	// TellsSilence says that the proxy answers a [SilenceHeader].
	TellsSilence bool `json:"tells_silence,omitempty"`
}

// A Response is the relay's answer, as JSON.
type Response struct {
	Versions []int  `json:"versions,omitempty"`
	Error    string `json:"error,omitempty"`
}
