package trace

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"tailor/internal/openflow/ofp"
	"tailor/internal/trace/capture"
)

// beginsOpenFlow needs no more than a version, since no text starts with such a
// byte. A file that is cut short then gets the error that fits.
func beginsOpenFlow(head string) bool {
	return head != "" && ofp.Version(head[0]) >= ofp.V10 && ofp.Version(head[0]) <= ofp.V15
}

// refuseTLS explains the bytes of a TCP stream that was saved but not decrypted.
func refuseTLS(*Reader, *bufio.Reader) step {
	return func() error {
		return errors.New(`the data is encrypted with TLS; record the session with "ovs-ofctl snoop" or "tailor record"`)
	}
}

func beginsTLS(head string) bool { return capture.IsTLS([]byte(head[:min(len(head), 8)])) }

// readOpenFlow reads messages that lie end to end, as on a connection.
func readOpenFlow(r *Reader, in *bufio.Reader) step {
	s := newSessions(r)
	return eachMessage(in, func(m ofp.Message, number int) error {
		return s.message(m, origin{line: number})
	}).atEnd(s.end)
}

// eachMessage returns a step that gives read one message to keep.
func eachMessage(in io.Reader, read func(m ofp.Message, number int) error) step {
	number := 0
	header := make([]byte, ofp.HeaderLen)
	return func() error {
		number++
		m, err := readMessage(in, header)
		if errors.Is(err, io.ErrUnexpectedEOF) {
			err = errors.New("the data ends in the middle of this OpenFlow message")
		}
		if err == nil {
			err = read(m, number)
		}
		return errorAt(number, err)
	}
}

func readMessage(in io.Reader, header []byte) (ofp.Message, error) {
	if _, err := io.ReadFull(in, header); err != nil {
		return nil, err
	}
	if !capture.IsHeader(header) {
		return nil, fmt.Errorf("%x is not the header of an OpenFlow message, so the rest cannot be read", header)
	}
	m := make(ofp.Message, binary.BigEndian.Uint16(header[2:]))
	_, err := io.ReadFull(in, m[copy(m, header):])
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return m, err
}

// packed reads messages that lie end to end in data, and share an origin.
func (s *sessions) packed(data []byte, at origin) error {
	next := eachMessage(bytes.NewReader(data), func(m ofp.Message, _ int) error { return s.message(m, at) })
	for {
		if err := next(); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			s.warnf(at.line, "left out the rest of a session's message: %v", errors.Unwrap(err))
			return nil
		}
	}
}

func readCapture(r *Reader, in *bufio.Reader) step {
	c, err := capture.NewReader(in, func(packet int, text string) { r.warnf(packet, "%s", text) })
	if err != nil {
		return func() error { return err }
	}
	s := newSessions(r)
	return step(func() error {
		m, err := c.Next()
		if err != nil {
			return err
		}
		return errorAt(m.Packet, s.message(m.Message, origin{from: m.From, to: m.To, line: m.Packet, time: m.Time}))
	}).atEnd(s.end)
}
