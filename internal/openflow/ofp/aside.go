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

// OnlyOutputs reports whether m is a packet-out that reaches no table, group or meter.
func OnlyOutputs(m Message) bool {
	const output, group, meter, experimenter, portTable = 0, 22, 29, 0xffff, 0xfffffff9
	p, err := ParsePacketOut(m)
	if err != nil {
		return false
	}
	for list := (cursor{b: p.Actions}); list.more(); {
		kind, length := list.u16(), int(list.u16())
		action := cursor{b: list.take(length - 4)}
		toTable := kind == output && action.port(m.Version()) == portTable
		if list.err != nil || toTable || kind == group || kind == meter || kind == experimenter {
			return false
		}
	}
	return true
}
