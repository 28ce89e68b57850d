package capture

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"slices"
	"time"
)

// The two file formats are read here and not by gopacket, whose tables would
// add 5 MB to every garbage collection of every command. The tests use it to
// write their files.

// maxBlock bounds a packet or a block, for which the formats allow 4 GiB.
const maxBlock = 16 << 20

// HeadLen is how many bytes [Begins] needs. The first four of a pcapng file
// could as well be blank lines of text.
const HeadLen = 12

const (
	microMagic, nanoMagic = 0xa1b2c3d4, 0xa1b23c4d // of pcap, by the unit of its times
	sectionMagic          = 0x1a2b3c4d             // of pcapng

	// The types of pcapng's blocks.
	sectionBlock, interfaceBlock          = 0x0a0d0d0a, 1
	oldPacketBlock, simpleBlock, newBlock = 2, 3, 6
)

// orderOf returns the byte order in which b begins with one of the numbers, or nil.
func orderOf(b []byte, magics ...uint32) binary.ByteOrder {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		if slices.Contains(magics, order.Uint32(b)) {
			return order
		}
	}
	return nil
}

// Begins reports whether a file that starts with head is a capture.
func Begins(head string) bool {
	if len(head) < HeadLen {
		return false
	}
	b := []byte(head[:HeadLen])
	return orderOf(b, microMagic, nanoMagic) != nil || (orderOf(b, sectionBlock) != nil && orderOf(b[8:], sectionMagic) != nil)
}

// A frame is one captured packet. Its data is valid until the next is read.
type frame struct {
	data []byte
	cut  bool // it was captured only in part
	link uint16
	time time.Time
}

// A tap is an interface on which frames were captured.
type tap struct {
	link   uint16
	snap   uint32 // the most bytes kept of a frame, or 0
	ticks  uint64 // in a second
	offset int64  // seconds to add
}

func (t tap) time(ticks uint64) time.Time {
	hi, lo := bits.Mul64(ticks%t.ticks, uint64(time.Second))
	nanos, _ := bits.Div64(hi, lo, t.ticks)
	return time.Unix(int64(ticks/t.ticks)+t.offset, int64(nanos)).UTC()
}

// A file is a pcap or pcapng file. It returns io.EOF only between two frames.
type file struct {
	in    *bufio.Reader
	ng    bool
	order binary.ByteOrder
	taps  []tap
	buf   []byte
}

func openFile(r io.Reader) (*file, error) {
	f := &file{in: bufio.NewReader(r)}
	head, _ := f.in.Peek(HeadLen)
	if !Begins(string(head)) {
		return nil, errors.New("it is neither pcap nor pcapng")
	}
	f.order = orderOf(head, microMagic, nanoMagic)
	if f.order == nil {
		f.ng = true
		_, _, err := f.block()
		return f, err
	}
	head, err := f.read(24)
	if err != nil {
		return nil, err
	}
	f.taps = []tap{{link: uint16(f.order.Uint32(head[20:])), ticks: 1e6}}
	if f.order.Uint32(head) == nanoMagic {
		f.taps[0].ticks = 1e9
	}
	return f, nil
}

// read returns the next n bytes, which must be there.
func (f *file) read(n uint32) ([]byte, error) {
	if n > maxBlock {
		return nil, fmt.Errorf("a block is longer than the limit of %d MiB", maxBlock>>20)
	}
	f.buf = slices.Grow(f.buf[:0], int(n))[:n]
	_, err := io.ReadFull(f.in, f.buf)
	return f.buf, cutShort(err)
}

func cutShort(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

func (f *file) next() (frame, error) {
	for {
		if _, err := f.in.Peek(1); err != nil {
			return frame{}, err
		}
		if !f.ng {
			return f.record()
		}
		switch kind, body, err := f.block(); {
		case err != nil:
			return frame{}, err
		case kind == oldPacketBlock || kind == simpleBlock || kind == newBlock:
			return f.packet(kind, body)
		}
	}
}

// record reads a frame of pcap.
func (f *file) record() (frame, error) {
	const longest = 256 << 10 // libpcap's limit, whatever the file's header claims
	head, err := f.read(16)
	if err != nil {
		return frame{}, err
	}
	t, kept, whole := f.taps[0], f.order.Uint32(head[8:]), f.order.Uint32(head[12:])
	if kept > min(whole, longest) {
		return frame{}, fmt.Errorf("a packet of %d bytes claims that %d were captured", whole, kept)
	}
	at := t.time(uint64(f.order.Uint32(head))*t.ticks + uint64(f.order.Uint32(head[4:])))
	data, err := f.read(kept)
	return frame{data, kept < whole, t.link, at}, err
}
