package ofp

// This file tells the messages that mean the same whatever rules, groups and meters a switch has.

// AsksBesideRules reports whether m is a request for statistics or a description that says nothing of those.
func AsksBesideRules(m Message) bool {
	const (
		queueStats, groupFeatures, meterFeatures, queueDesc = 5, 8, 11, 15
		nxtTLVTableRequest                                  = 25
	)
	if c := (cursor{b: m.Body()}); m.Type() == TypeExperimenter {
		return c.u32() == nicira && c.u32() == nxtTLVTableRequest
	}
	page, err := ParseMultipart(m)
	if err != nil || m.Type() != TypeMultipartRequest {
		return false
	}
	switch page.Kind {
	case MultipartDesc, MultipartPortStats, MultipartPortDesc, queueStats, groupFeatures, meterFeatures, queueDesc:
		return true
	case MultipartTableFeatures:
		return len(page.Body) == 0 // with a body it changes the tables
	}
	return false
}

// A reach is where the actions of a packet-out may take it, beside ports.
type reach struct {
	actions                    int
	table, objects, unfamiliar bool
}

func reachOf(m Message) (r reach) {
	const output, group, meter, experimenter = 0, 22, 29, 0xffff
	p, err := ParsePacketOut(m)
	r.unfamiliar = err != nil
	for list := (cursor{b: p.Actions}); list.more() && !r.unfamiliar; r.actions++ {
		kind, length := list.u16(), int(list.u16())
		action := cursor{b: list.take(length - 4)}
		r.table = r.table || (kind == output && action.port(m.Version()) == PortTable)
		r.objects = r.objects || kind == group || kind == meter
		r.unfamiliar = list.err != nil || kind == experimenter
	}
	return r
}

// OnlyOutputs reports whether m is a packet-out that reaches no table, group or meter.
func OnlyOutputs(m Message) bool {
	r := reachOf(m)
	return !r.table && !r.objects && !r.unfamiliar
}

// ReachesTables reports whether the actions of a packet-out may submit it to a flow table.
func ReachesTables(m Message) bool {
	r := reachOf(m)
	return r.table || r.unfamiliar
}

// OnlyToTable reports whether m is a packet-out that submits its packet to the first table, and does nothing else.
func OnlyToTable(m Message) bool { return reachOf(m) == reach{actions: 1, table: true} }
