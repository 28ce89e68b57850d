package relay

import (
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"tailor/internal/openflow/ofp"
)

// A reload ends when its controller falls silent. Only the proxy can tell that from a delay
// in the bus, the disk or tailor, so the relay asks it before it believes a silence.

// SilenceHeader marks the relay's question, and the proxy's answer. The value of that
// is the session's id, the number of messages about rules so far, and the nanoseconds since the last.
const SilenceHeader = "Tailor-Silence"

// answerPatience is how long the switch waits for one answer.
const answerPatience = 250 * time.Millisecond

// A Silence says that a controller has sent so many messages about rules, and none for so long.
type Silence struct {
	Messages uint64
	Length   time.Duration
}

// AboutRules reports whether a message counts as breaking a silence.
func AboutRules(m ofp.Message) bool {
	switch m.Type() {
	case ofp.TypeFlowMod, ofp.TypeGroupMod, ofp.TypeMeterMod, ofp.TypeBundleAdd, ofp.TypeBundleControl:
		return true
	}
	return false
}

// Send answers the relay of a switch. If that is lost, the relay asks again.
func (s Silence) Send(nc *nats.Conn, name, session string) {
	header := nats.Header{SilenceHeader: {fmt.Sprintf("%s %d %d", session, s.Messages, s.Length)}}
	_ = nc.PublishMsg(&nats.Msg{Subject: RequestSubject(name), Header: header})
}

func (r *Relay) receiveSilence(m *nats.Msg) {
	var id string
	var silence Silence
	_, err := fmt.Sscan(m.Header.Get(SilenceHeader), &id, &silence.Messages, &silence.Length)
	if s := r.Session(id); err == nil && s != nil {
		select {
		case s.silences <- silence:
		default:
		}
	}
}

// TellsSilence reports whether there is a proxy to ask. That of an earlier release cannot say.
func (s *Session) TellsSilence() bool { return s.tellsSilence && !s.hasEnded() }

// Silent reports whether the controller has sent nothing about rules for so long, and all that it has sent has been delivered.
// A proxy that has not answered for [Patience] counts as silent.
func (s *Session) Silent(length time.Duration) bool {
	for len(s.silences) > 0 {
		<-s.silences
	}
	s.publish(SilenceHeader, "?", nil)
	select {
	case silence := <-s.silences:
		s.unanswered = 0
		return silence.Messages <= s.AboutRules && silence.Length >= length
	case <-time.After(answerPatience):
		s.unanswered += answerPatience
		return s.unanswered >= Patience
	case <-s.ended:
		return false // the queue may still have some of its messages
	}
}
