package measure

import (
	"bytes"
	"context"
	"encoding/binary"
	"slices"
	"time"

	"tailor/internal/openflow/ofp"
)

// The layout of a probe packet: Ethernet, IPv4, then a sequence number.
const (
	ipStart     = 14
	payloadAt   = ipStart + 20
	addressesAt = payloadAt - 8
	frameLength = 64
)

// probePacket returns a frame for the marker with that number.
func probePacket(marker, sequence int) []byte {
	const experimental = 253 // an IP protocol number of RFC 3692, which no host answers
	frame := make([]byte, frameLength)
	copy(frame, []byte{2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x08, 0x00})
	ip := frame[ipStart:payloadAt]
	copy(ip, slices.Concat([]byte{0x45, 0, 0, frameLength - ipStart, 0, 0, 0, 0, 64, experimental, 0, 0}, probeSource[:], destination(marker)))
	var sum uint32
	for word := range slices.Chunk(ip, 2) {
		sum += uint32(binary.BigEndian.Uint16(word))
	}
	sum = sum>>16 + sum&0xffff
	binary.BigEndian.PutUint16(ip[10:], ^uint16(sum+sum>>16))
	binary.BigEndian.PutUint32(frame[payloadAt:], uint32(sequence))
	return frame
}

// returned gives the sequence number if m is a probe packet that the marker sent back.
func returned(m ofp.Message, marker int) (sequence int, ok bool) {
	const byAction = 1 // as opposed to a table miss
	if m.Type() != ofp.TypePacketIn {
		return 0, false
	}
	in, err := ofp.ParsePacketIn(m)
	if err != nil || in.Reason < byAction || len(in.Data) < payloadAt+4 ||
		!bytes.Equal(in.Data[addressesAt:payloadAt], slices.Concat(probeSource[:], destination(marker))) {
		return 0, false
	}
	return int(binary.BigEndian.Uint32(in.Data[payloadAt:])), true
}

// A trip is that of the first probe packet to return, counted from when probing began.
type trip struct {
	left time.Duration // exactly zero, on any connection, if the marker was already in place
	back time.Duration
}

// probe sends packets through the table until the marker returns one. It fails if
// the switch refuses any message from firstXID on, which an early barrier can overtake.
func (l *link) probe(ctx context.Context, marker int, firstXID uint32, timeout time.Duration) (trip, error) {
	var sent []time.Duration
	start, timer := time.Now(), time.NewTimer(0)
	for {
		m, err := l.next(ctx, timer.C)
		if err != nil {
			return trip{}, err
		}
		if m != nil {
			if sequence, ok := returned(m, marker); ok && sequence >= 0 && sequence < len(sent) {
				return trip{sent[sequence] - sent[0], time.Since(start)}, nil
			}
			if err := refusal(m); err != nil && m.XID() >= firstXID {
				return trip{}, err
			}
			continue
		}
		elapsed := time.Since(start)
		if elapsed > timeout {
			return trip{}, errNoProbe
		}
		out := ofp.PacketOut{
			Buffer: ofp.NoBuffer, InPort: ofp.PortController,
			Actions: ofp.Output(l.version(), ofp.PortTable), Data: probePacket(marker, len(sent)),
		}
		sent = append(sent, elapsed)
		if err := l.write(out.Encode(l.version(), l.nextXID())); err != nil {
			return trip{}, err
		}
		// The gaps keep the lag within 2%, and the packets under 2,000 a second.
		timer.Reset(max(500*time.Microsecond, elapsed/50))
	}
}

// enablePacketIn asks for packet-ins where the switch would send none: Open
// vSwitch is silent on a connection that it did not dial until miss_send_len is set.
func (s *survey) enablePacketIn(ctx context.Context) error {
	l := s.link
	reply, err := l.ask(ctx, ofp.New(l.version(), ofp.TypeGetConfigRequest, l.nextXID(), nil))
	if refused(err) {
		return nil
	}
	if err != nil {
		return err
	}
	if config := reply.Body(); len(config) == 4 && binary.BigEndian.Uint16(config[2:]) == 0 {
		s.savedConfig = config
		return l.write(ofp.New(l.version(), ofp.TypeSetConfig, l.nextXID(), []byte{config[0], config[1], 0, 2 * frameLength}))
	}
	return nil
}

// restoreConfig undoes enablePacketIn, since some switches keep the setting for all connections.
func (s *survey) restoreConfig() error {
	if s.savedConfig == nil {
		return nil
	}
	return s.link.write(ofp.New(s.link.version(), ofp.TypeSetConfig, s.link.nextXID(), s.savedConfig))
}
