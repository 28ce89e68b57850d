package ofswitch

import (
	"fmt"
	"time"

	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
)

// Relay writes messages as they are, with no barrier after them. Their answers go to the listener.
// The switch must have been met with [device.Options.Observe].
func (s *Switch) Relay(on device.Channel, messages []byte) error {
	if channel, ok := on.(*Switch); ok {
		return channel.Relay(nil, messages)
	}
	watchdog := time.AfterFunc(s.timeout, func() { s.end(fmt.Errorf("the switch has read nothing in %v", s.timeout)) })
	defer watchdog.Stop()
	for len(messages) > 0 {
		n := wholeMessages(messages)
		if err := s.conn.Write(messages[:n]); err != nil {
			return s.fail(err)
		}
		watchdog.Reset(s.timeout)
		messages = messages[n:]
	}
	return nil
}

// xidsOf returns the transaction ids of some messages. Only those tell
// the answers of an exchange from the answers to messages that were relayed before it.
func xidsOf(messages []byte) map[uint32]bool {
	xids := map[uint32]bool{}
	for m := range ofp.Each(messages) {
		xids[m.XID()] = true
	}
	return xids
}
