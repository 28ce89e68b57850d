package frontend

import (
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/ofp"
)

// This file sorts the messages that are not flow-mods.

// touchesNoRule reports whether a message means the same whatever rules, groups and meters the switch has.
func touchesNoRule(m ofp.Message) bool {
	switch m.Type() {
	case ofp.TypeEchoRequest, ofp.TypeEchoReply, ofp.TypeHello, ofp.TypeFeaturesRequest, ofp.TypeGetConfigRequest,
		ofp.TypeQueueConfigRequest, ofp.TypeGetAsyncRequest:
		return true
	case ofp.TypePacketOut:
		return !consultsTables(m)
	}
	return ofp.AsksBesideRules(m)
}

// onlyReads reports whether a message asks about the switch, or says how its own connection is to be answered.
func onlyReads(m ofp.Message) bool {
	switch m.Type() {
	case ofp.TypeSetFlowFormat, ofp.TypeFlowModTableID, ofp.TypeSetAsync:
		return true
	case ofp.TypeMultipartRequest:
		page, err := ofp.ParseMultipart(m)
		return err == nil && page.Kind != ofp.MultipartTableFeatures
	}
	return false
}

// consultsTables reports whether a message is a packet-out whose fate depends on rules or groups.
func consultsTables(m ofp.Message) bool {
	return m != nil && m.Type() == ofp.TypePacketOut && !ofp.OnlyOutputs(m)
}

// Lasting reports whether a message sets something up on the switch. Unlike a
// packet-out or a request, it then means the same however late it comes.
func Lasting(e *event.Event) bool {
	switch ofp.Message(e.Raw).Type() {
	case ofp.TypeGroupMod, ofp.TypeMeterMod, ofp.TypeTLVTableMod, ofp.TypePortMod, ofp.TypeTableMod:
		return true
	case ofp.TypeSetConfig:
		return e.Switch == "" // part of a controller's belongs to its connection
	}
	return false
}

// Imply gives a mod the match under which Open vSwitch holds it, and reports whether that is another.
func Imply(e *event.Event) (changed bool) {
	if e.Kind != event.Mod || e.Mod.Wire == nil {
		return false
	}
	match := ofp.Implied(&e.Mod)
	changed, e.Mod.Match = match != e.Mod.Match, match
	return changed
}
