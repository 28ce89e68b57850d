package colue

import (
	"fmt"
	"slices"

	"tailor/flow"
)

// Between switches a packet carries its tag in two VLAN headers:
//
//	        priority code point   VLAN ID
//	802.1ad label, bits 3-5       action code (8 bits), then priority, bits 12-15
//	802.1Q  label, bits 0-2       priority, bits 0-11
//
// Action codes avoid 0 and 255, so the outer VLAN ID is never a reserved one.
const (
	noMatch   = 1 // the action code of a packet that has matched no rule yet
	firstCode = 2

	// maxActions is the number of different action lists that a policy may have.
	maxActions = 255 - firstCode
	// maxLabels is the number of paths that may share a link, overlap in their
	// matches and then part ways.
	maxLabels = 64
)

// codes numbers the action lists of a policy. A list keeps its code for as long
// as it is in use, since the switches act on the code.
type codes struct {
	byText map[string]int
	lists  [maxActions]struct {
		text string // empty if the code is free
		uses int
	}
	idle bool // some list may have no uses left
}

// of returns the code of a list that is held.
func (c *codes) of(a flow.Actions) int { return firstCode + c.byText[a.String()] }

// hold counts one more rule with the actions a.
func (c *codes) hold(a flow.Actions) error {
	i, ok := c.byText[a.String()]
	if !ok {
		for i = 0; i < maxActions && c.lists[i].text != ""; {
			i++
		}
		if i == maxActions {
			return fmt.Errorf("the tag tells at most %d different action lists apart, and actions=%s is one more; "+
				"use fewer, or remove the old ones in an update of their own", maxActions, a)
		}
		c.assign(i, a.String())
	}
	c.lists[i].uses++
	return nil
}

func (c *codes) assign(i int, text string) {
	if c.byText == nil {
		c.byText = map[string]int{}
	}
	c.lists[i].text, c.byText[text] = text, i
}

// release undoes one hold. The code stays taken until sweep, so that no code
// changes its meaning within one update.
func (c *codes) release(a flow.Actions) {
	list := &c.lists[c.byText[a.String()]]
	list.uses--
	c.idle = c.idle || list.uses == 0
}

func (c *codes) sweep() {
	if !c.idle {
		return
	}
	c.idle = false
	for text, i := range c.byText {
		if c.lists[i].uses == 0 {
			c.lists[i].text = ""
			delete(c.byText, text)
		}
	}
}

// used returns the lists that some rule has, by code.
func (c *codes) used() map[int]string {
	used := map[int]string{}
	for text, i := range c.byText {
		if c.lists[i].uses > 0 {
			used[firstCode+i] = text
		}
	}
	return used
}

// assignLabels gives each route a label that, with the link and the packet's
// headers, tells every switch where the packet goes next. A route that is among
// the old ones keeps its label. The others differ from the old as well, because
// both are in the switches while the paths change.
func assignLabels(routes, old []*route) error {
	onLink := map[[2]string][]*route{}
	enter := func(rt *route) {
		for hop := 1; hop < len(rt.Via); hop++ {
			link := [2]string(rt.Via[hop-1:])
			onLink[link] = append(onLink[link], rt)
		}
	}
	known := map[string]int{}
	for _, rt := range old {
		enter(rt)
		known[rt.String()] = rt.label
	}
	for i, rt := range routes {
		var ok bool
		if rt.label, ok = known[rt.String()]; ok {
			continue
		}
		var taken [maxLabels]bool
		for hop := 1; hop < len(rt.Via); hop++ {
			for _, other := range onLink[[2]string(rt.Via[hop-1:])] {
				rest := other.Via[slices.Index(other.Via, rt.Via[hop]):]
				if rt.headers.Overlaps(&other.headers) && !slices.Equal(rest, rt.Via[hop:]) {
					taken[other.label] = true
				}
			}
		}
		rt.label = slices.Index(taken[:], false)
		if rt.label < 0 {
			return fmt.Errorf("path %d, %s, shares links with too many paths that match the same packets and then go elsewhere: "+
				"the tag tells %d apart; narrow their matches", i+1, rt, maxLabels)
		}
		enter(rt)
	}
	return nil
}
