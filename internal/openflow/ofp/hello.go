package ofp

import (
	"fmt"
	"math/bits"
	"slices"
	"strings"
)

const helloBitmap = 1

// Hello offers the given versions, of which there must be at least one.
func Hello(versions ...Version) Message {
	top := slices.Max(versions)
	b := build(top, TypeHello, 0)
	if top >= V13 {
		b = b.u16(helloBitmap).u16(8).u32(bitmap(versions))
	}
	return finish(b)
}

// Negotiate returns the highest version that both we and the sender of hello
// speak. If there is none, the peer is owed the error [HelloIncompatible].
func Negotiate(hello Message, ours ...Version) (Version, error) {
	c := open(hello, TypeHello, TypeHello)
	if c.err != nil {
		return 0, c.err
	}
	theirs := offered(hello.Version(), c)
	common := theirs & bitmap(ours)
	if common == 0 {
		return 0, fmt.Errorf("no common version: the peer offers %s, and we offer %s", versionList(theirs), versionList(bitmap(ours)))
	}
	return Version(bits.Len32(common) - 1), nil
}

// offered returns the versions in a hello. One without a bitmap offers all up
// to its own. Other content is ignored, as the specification demands.
func offered(v Version, c cursor) uint32 {
	for len(c.b) >= 8 {
		typ, n := c.u16(), int(c.u16())
		element := c.take(n - 4)
		if c.err == nil && typ == helloBitmap && n >= 8 {
			return be.Uint32(element) &^ 1
		}
		c.skip(padding(n))
	}
	return (2<<v - 1) &^ 1
}

func bitmap(versions []Version) (set uint32) {
	for _, v := range versions {
		set |= 1 << v
	}
	return set
}

func versionList(set uint32) string {
	var names []string
	for ; set != 0; set &= set - 1 {
		names = append(names, Version(bits.TrailingZeros32(set)).String())
	}
	if names == nil {
		return "none"
	}
	return strings.Join(names, ", ")
}
