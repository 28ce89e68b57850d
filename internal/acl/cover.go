package acl

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"

	"tailor/flow"
)

// Covers turns the rules of one table into matches that the rest of tailor can order. Two
// rules that share a packet always get matches that overlap. The reverse holds for the usual
// fields, port ranges included. A field that tailor does not know is left out, so it overlaps.
type Covers struct {
	// inOneChain makes all rules overlap. SONiC keeps only one control-plane rule of each priority.
	inOneChain bool
	ports      [2]cuts
}

// cuts make a range of ports ternary. Each port at which some range begins or has ended gets a
// bit, which says whether a packet's port is at least that. Two ranges that are apart have such a
// port between them, and so clash. Past mostCuts, further ranges only seem wider than they are.
type cuts struct {
	port, place *flow.Field
	at          []uint32
}

const mostCuts = 128

var identity = flow.FieldByName("xreg0")

// NewCovers prepares for the given rules of a table.
func NewCovers(t *Table, rules []*Rule) *Covers {
	c := &Covers{inOneChain: t.ControlPlane(), ports: [2]cuts{
		{port: flow.FieldByName("tp_src"), place: flow.FieldByName("xxreg1")},
		{port: flow.FieldByName("tp_dst"), place: flow.FieldByName("xxreg2")},
	}}
	for _, r := range rules {
		for _, term := range r.terms {
			for i := range c.ports {
				if isRange := term.place == c.ports[i].port && term.value == nil; isRange {
					c.ports[i].add(term.low)
					c.ports[i].add(term.high + 1)
				}
			}
		}
	}
	return c
}

func (c *cuts) add(port uint32) {
	divides := port > 0 && port <= math.MaxUint16
	if divides && len(c.at) < mostCuts && !slices.Contains(c.at, port) {
		c.at = append(c.at, port)
	}
}

// Of returns a rule's match. Matches of different ids are never equal, and neither covers the
// other. The id does not change which overlap, since it only demands zeros of a register.
func (c *Covers) Of(r *Rule, id uint32) flow.Match {
	var b flow.Builder
	b.Set(identity, make([]byte, 8), binary.BigEndian.AppendUint64(nil, uint64(id)<<32|uint64(^id)))
	if c.inOneChain {
		return b.Match()
	}
	set := func(t term) {
		size := t.place.Size()
		b.Set(t.place, t.value[len(t.value)-size:], t.mask[len(t.mask)-size:])
	}
	for _, t := range r.terms {
		if t.value != nil {
			set(t)
		}
		for i := range c.ports {
			if t.place == c.ports[i].port {
				c.ports[i].set(&b, t)
			}
		}
	}
	for _, t := range r.terms {
		if implied := ipTypeOf[t.low]; t.name == "ETHER_TYPE" && implied != "" {
			kind, _ := ipType(implied)
			kind.place = matchFields["IP_TYPE"].place
			set(kind)
		}
	}
	return b.Match()
}

// WithoutID returns a cover as the packets that it takes.
func WithoutID(cover flow.Match) flow.Match {
	return cover.With(identity, make([]byte, 8), make([]byte, 8))
}

// Exact reports whether the covers of some rules take no packet that the rules do not.
func (c *Covers) Exact(rules []*Rule) bool {
	if c.inOneChain || len(c.ports[0].at) == mostCuts || len(c.ports[1].at) == mostCuts {
		return false
	}
	return !slices.ContainsFunc(rules, func(r *Rule) bool { return !r.exact() })
}

func (r *Rule) exact() bool {
	matches, kind, etherType := 0, "", uint32(0)
	for _, f := range r.Fields {
		if !isAction(plainName(f.Name)) {
			matches++
		}
	}
	for i, t := range r.terms {
		sharesPlace := slices.ContainsFunc(r.terms[:i], func(other term) bool { return other.place == t.place })
		if t.loose || sharesPlace {
			return false
		}
		switch t.name {
		case "IP_TYPE":
			kind = t.text
		case "ETHER_TYPE":
			etherType = t.low
		}
	}
	// A cover has the kind that the Ethernet type implies, in place of the rule's own.
	own, implied := ipTypes[kind], ipTypes[cmp.Or(ipTypeOf[etherType], kind)]
	return matches == len(r.terms) && own.mask&^implied.mask == 0 && own.value == implied.value&own.mask
}

func (c *cuts) set(b *flow.Builder, t term) {
	var value, mask [mostCuts / 8]byte
	for i, port := range c.at {
		bit := byte(1) << (i % 8)
		if t.low >= port {
			value[i/8] |= bit
		}
		if t.low >= port || t.high < port {
			mask[i/8] |= bit
		}
	}
	b.Set(c.place, value[:], mask[:])
}
