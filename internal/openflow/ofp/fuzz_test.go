package ofp

import (
	"errors"
	"testing"

	"tailor/flow"
	"tailor/internal/must"
)

// parseAny runs the parser for m's type.
func parseAny(m Message) (err error) {
	var d Decoder
	switch m.Type() {
	case TypeHello:
		_, err = Negotiate(m, V10, V13)
	case TypeError:
		_, err = ParseError(m)
	case TypeFeaturesReply:
		_, err = ParseFeatures(m)
	case TypePacketIn:
		_, err = ParsePacketIn(m)
	case TypePacketOut:
		_, err = ParsePacketOut(m)
	case TypeFlowRemoved:
		_, err = ParseFlowRemoved(m)
	case TypeFlowMod:
		_, err = d.FlowMod(m)
	case TypeGroupMod:
		_, err = ParseGroupMod(m)
	case TypeMeterMod:
		_, err = ParseMeterMod(m)
	case TypeRoleRequest, TypeRoleReply:
		_, err = ParseRole(m)
	case TypeBundleControl:
		_, err = ParseBundleControl(m)
	case TypeBundleAdd:
		_, err = ParseBundleAdd(m)
	case TypeMultipartRequest:
		if _, err = ParseFlowQuery(m); CodeOf(err) == BadMultipart {
			_, err = ParseMultipart(m)
		}
	case TypeMultipartReply:
		if _, err = ParseDesc(m); CodeOf(err) == BadMultipart {
			_, _, err = d.FlowStats(m)
		}
		if CodeOf(err) == BadMultipart {
			_, err = ParseMultipart(m)
		}
	default:
		d.Observe(m)
	}
	return err
}

// FuzzMessage checks that no message panics a parser, and that a flow-mod's
// text parses to the same match and encodes to the same actions.
func FuzzMessage(f *testing.F) {
	for _, d := range dialects {
		can, _ := samples(d)
		for _, line := range can {
			f.Add([]byte(encode(f, d.encoder(), line)))
		}
		for _, m := range everyMessage(d) {
			f.Add([]byte(m.message))
		}
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if len(b) < HeaderLen || len(b) > MaxLen {
			return
		}
		m := finish(append([]byte(nil), b...))
		if parseAny(m) != nil || m.Type() != TypeFlowMod {
			return
		}
		mod := must.Get(new(Decoder).FlowMod(m))
		match, err := flow.ParseMatch(mod.Match.String())
		if err != nil || match != mod.Match {
			t.Fatalf("the match %v parses as %v (%v)", mod.Match, match, err)
		}
		if implied := Implied(&mod); implied != mod.Match && implied != ethernetOnly(mod.Match) {
			t.Fatalf("the match %v implies %v", mod.Match, implied)
		}
		if once := Reported(m.Version(), mod.Match); Reported(m.Version(), once) != once {
			t.Fatalf("the match %v is reported as %v, and that otherwise again", mod.Match, once)
		}
		fields, err := appendFields(nil, &mod.Match, m.Version())
		if again, errAgain := new(matchReader).read(fields); errors.Join(err, errAgain) != nil || again != mod.Match {
			t.Fatalf("the match %v is written as %v (%v, %v)", mod.Match, again, err, errAgain)
		}
		if _, err := flow.ParseActions(mod.Actions.String()); err != nil {
			t.Fatalf("%v: %v", mod.Actions, err)
		}
		if _, err := flow.ParseMod(mod.Rule.String()); err != nil && mod.Table != flow.AllTables {
			t.Fatalf("%v: %v", &mod.Rule, err)
		}
		w := actionWriter{version: m.Version(), packet: packetShape{ipProto: 6}}
		w.instructions(mod.Actions.String())
		if w.err != nil {
			t.Fatalf("%v: %v", mod.Actions, w.err)
		}
	})
}

// FuzzActionText checks that no text panics the encoder, that what it writes can
// be read, and that reading it back does not change its canonical form.
func FuzzActionText(f *testing.F) {
	can, _ := samples(dialects[2])
	for i, line := range can {
		f.Add(must.Get(flow.ParseMod(line)).Actions.String(), uint8(i))
	}
	f.Fuzz(func(t *testing.T, text string, pick uint8) {
		d := dialects[int(pick)%len(dialects)]
		mod := flow.Mod{Rule: flow.Rule{Actions: flow.WireActions(text, 0, nil)}}
		m, err := d.encoder().AppendFlowMod(nil, 0, &mod)
		if err != nil {
			return
		}
		back, err := d.decoder().FlowMod(m)
		if err != nil {
			t.Fatal(err)
		}
		if got, want := Canonical(d.version, &back.Rule), Canonical(d.version, &mod.Rule); got != want {
			t.Fatalf("%v: read back as %s, added as %s", d.version, got, want)
		}
	})
}
