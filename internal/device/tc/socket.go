package tc

import (
	"errors"
	"fmt"
	"strings"
	"syscall"

	"github.com/mdlayher/netlink"
)

// A request is one netlink message, and after [socket.exchange] the kernel's answer.
type request struct {
	kind  netlink.HeaderType
	flags netlink.HeaderFlags
	body  []byte
	// at is the filter that a write or delete is for. optional says that a refusal does not matter.
	at       place
	optional bool

	reply []byte        // the filter, for a get or with netlink.Echo
	errno syscall.Errno // zero for success
	words string        // the kernel's explanation, which even a success may have
}

// err returns the kernel's refusal in its own words, or nil.
func (r *request) err() error {
	switch {
	case r.errno == 0:
		return nil
	case r.errno == syscall.EPERM:
		return fmt.Errorf("changing tc filters needs the capability CAP_NET_ADMIN: run as root, or grant it as with systemd's AmbientCapabilities= (%w)", r.errno)
	case r.blockIsShared():
		return errors.New("the device's ingress filters are in a shared block, which tailor does not program: give it a clsact qdisc without ingress_block")
	case r.words != "":
		return fmt.Errorf("%s (%w)", strings.TrimSuffix(r.words, "."), r.errno)
	}
	return r.errno
}

func (r *request) blockIsShared() bool {
	return r.errno == syscall.EOPNOTSUPP && strings.Contains(r.words, "block is shared")
}

// lacksModule goes by the kernel's words, since drivers return ENOENT too.
func (r *request) lacksModule() bool {
	return r.errno == syscall.ENOENT && (strings.Contains(r.words, "classifier not found") || strings.Contains(r.words, "action module"))
}

// The kernel runs all the requests of one write before we read, and drops the
// answers that overflow the socket's buffer, 208 KiB by default. These are upper
// bounds on what answers take of it, in KiB.
const (
	answerRoom  = 192
	errorWeight = 3
	replyWeight = 12
)

func (r *request) weight() int {
	if r.kind == rtmGetFilter || r.flags&netlink.Echo != 0 {
		return replyWeight
	}
	return errorWeight
}

// A socket talks to the kernel's routing subsystem.
type socket struct {
	conn     *netlink.Conn
	sequence uint32
}

func dial() (*socket, error) {
	// Strict turns on the kernel's explanations. It fails before Linux 4.20,
	// whose flower would silently ignore some of our keys.
	conn, err := netlink.Dial(netlinkRoute, &netlink.Config{Strict: true, MessageBufferSize: 32 << 10})
	if err != nil {
		return nil, fmt.Errorf("tc needs Linux 4.20 or later: open netlink: %w", err)
	}
	return &socket{conn: conn}, nil
}

// exchange runs requests in order, many to a system call, and fills in their
// answers. A refused request does not stop the next.
func (s *socket) exchange(requests []*request) error {
	for len(requests) > 0 {
		n := 0
		for room := answerRoom; n < len(requests) && room >= requests[n].weight(); n++ {
			room -= requests[n].weight()
		}
		if err := s.exchangeAtOnce(requests[:n]); err != nil {
			return err
		}
		requests = requests[n:]
	}
	return nil
}

// exchangeAtOnce has only the last request acknowledged: the kernel answers in
// order, and reports a failure unasked.
func (s *socket) exchangeAtOnce(requests []*request) error {
	if s.sequence > 1<<31 {
		s.sequence = 0 // never wrap: the library would replace a sequence of zero
	}
	first := s.sequence + 1
	messages := make([]netlink.Message, len(requests))
	for i, r := range requests {
		s.sequence++
		messages[i] = netlink.Message{Header: netlink.Header{Type: r.kind, Flags: netlink.Request | r.flags, Sequence: s.sequence}, Data: r.body}
	}
	messages[len(messages)-1].Header.Flags |= netlink.Acknowledge
	if _, err := s.conn.SendMessages(messages); err != nil {
		return err
	}
	// note files one answer, and reports whether it is the last.
	note := func(sequence uint32, final bool, fill func(*request)) bool {
		if i := sequence - first; i < uint32(len(requests)) {
			fill(requests[i])
		}
		return final && sequence == s.sequence
	}
	for done := false; !done; {
		answers, err := s.conn.Receive()
		if err != nil {
			refusal, errno := asRefusal(err)
			if refusal == nil {
				return err
			}
			done = note(refusal.Sequence, true, func(r *request) { r.errno, r.words = errno, refusal.Message })
		}
		for _, m := range answers {
			if m.Header.Type == netlink.Error {
				done = note(m.Header.Sequence, true, func(r *request) { r.words = warningOf(m) })
			} else {
				done = note(m.Header.Sequence, false, func(r *request) { r.reply = m.Data })
			}
		}
	}
	return nil
}

// asRefusal tells the kernel's answer to a request from a failure of the socket, for which it returns nil.
func asRefusal(err error) (*netlink.OpError, syscall.Errno) {
	refusal, ok := errors.AsType[*netlink.OpError](err)
	errno, isErrno := errors.AsType[syscall.Errno](err)
	if !ok || !isErrno || refusal.Sequence == 0 {
		return nil, 0
	}
	return refusal, errno
}

// warningOf returns the text that comes with an acknowledgement. It follows an
// error number and the request's header.
func warningOf(ack netlink.Message) string {
	const offset, attributeMessage = 4 + 16, 1
	if ack.Header.Flags&netlink.AcknowledgeTLVs == 0 || len(ack.Data) < offset {
		return ""
	}
	return decodeAttributes(ack.Data[offset:]).string(attributeMessage)
}

// addIngress gives a device somewhere to hang ingress filters, unless it has
// that. The kernel checks the privilege first, so this also tests for it.
func (s *socket) addIngress(device link) error {
	e := header{device: device.index, handle: clsactHandle, parent: clsactParent}.encode()
	e.string(tcaKind, "clsact")
	r := &request{kind: rtmNewQdisc, flags: netlink.Create | netlink.Excl, body: e}
	if err := s.exchange([]*request{r}); err != nil || r.errno == syscall.EEXIST {
		return err
	}
	if r.errno == syscall.ENOENT {
		return fmt.Errorf("the kernel lacks the module sch_ingress: %w", r.err())
	}
	return r.err()
}

// dumpFilters returns the descriptions of all ingress filters of a device, in all chains.
func (s *socket) dumpFilters(device link) ([]netlink.Message, error) {
	s.sequence++
	return s.conn.Execute(netlink.Message{
		Header: netlink.Header{Type: rtmGetFilter, Flags: netlink.Request | netlink.Dump, Sequence: s.sequence},
		Data:   header{device: device.index, parent: ingressParent}.encode(),
	})
}
