package capture

import (
	"errors"
	"fmt"
	"math"
	"time"
)

var errBlock = errors.New("the lengths in a block disagree")

// block reads a block of pcapng, and takes note of those that describe others.
func (f *file) block() (kind uint32, body []byte, err error) {
	head, err := f.in.Peek(HeadLen) // no block is shorter
	if err != nil {
		return 0, nil, cutShort(err)
	}
	if orderOf(head, sectionBlock) != nil {
		f.order, f.taps = orderOf(head[8:], sectionMagic), nil
		if f.order == nil {
			return 0, nil, errors.New("a section has no byte order")
		}
	}
	kind, size := f.order.Uint32(head), f.order.Uint32(head[4:])
	if body, err = f.read(size); err != nil {
		return 0, nil, err
	}
	if size < HeadLen || f.order.Uint32(body[size-4:]) != size {
		return 0, nil, errBlock
	}
	body = body[8 : size-4]
	if kind == interfaceBlock {
		err = f.addTap(body)
	}
	return kind, body, err
}

func (f *file) addTap(body []byte) error {
	const end, resolution, offset = 0, 9, 14 // options
	if len(body) < 8 {
		return errBlock
	}
	if len(f.taps) > math.MaxUint16 {
		return errors.New("it has more than 65,536 interfaces")
	}
	t := tap{link: f.order.Uint16(body), snap: f.order.Uint32(body[4:]), ticks: 1e6}
	for options := body[8:]; len(options) >= 4 && f.order.Uint16(options) != end; {
		code, size := f.order.Uint16(options), int(f.order.Uint16(options[2:]))
		switch value := options[4:]; {
		case size > len(value):
			return errBlock
		case code == offset && size == 8:
			t.offset = int64(f.order.Uint64(value))
		case code != resolution || size != 1:
		case value[0] < 20: // a power of ten
			t.ticks = uint64(math.Pow10(int(value[0])))
		case value[0]&0xc0 == 0x80: // of two
			t.ticks = 1 << (value[0] & 0x3f)
		default:
			return fmt.Errorf("an interface has the impossible time resolution %#x", value[0])
		}
		options = options[min(4+(size+3)&^3, len(options)):]
	}
	f.taps = append(f.taps, t)
	return nil
}

// packet reads the body of any of the three blocks that hold a frame.
func (f *file) packet(kind uint32, body []byte) (frame, error) {
	id, header := uint32(0), 20
	switch {
	case kind == simpleBlock && len(body) >= 4:
		header = 4
	case len(body) < header:
		return frame{}, errBlock
	case kind == oldPacketBlock:
		id = uint32(f.order.Uint16(body))
	default:
		id = f.order.Uint32(body)
	}
	if id >= uint32(len(f.taps)) {
		return frame{}, fmt.Errorf("a packet is from interface %d, which the file does not describe", id)
	}
	t, whole := f.taps[id], f.order.Uint32(body[header-4:])
	kept, at := whole, time.Time{}
	if kind != simpleBlock {
		kept, at = f.order.Uint32(body[12:]), t.time(uint64(f.order.Uint32(body[4:]))<<32|uint64(f.order.Uint32(body[8:])))
	} else if t.snap != 0 {
		kept = min(whole, t.snap)
	}
	if kept > uint32(len(body)-header) {
		return frame{}, errBlock
	}
	return frame{body[header:][:kept], kept < whole, t.link, at}, nil
}
