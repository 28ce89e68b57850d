package relay

import (
	"bytes"
	"slices"
	"testing"

	"tailor/flow"
	"tailor/internal/openflow/bundles"
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
)

// The relay as a whole is tested through the proxy, in that package.

func flowMod(tb testing.TB, line string) ofp.Message {
	mod, err := flow.ParseMod(line)
	if err != nil {
		tb.Fatal(err)
	}
	m, err := (&ofp.Encoder{Version: ofp.V13}).AppendFlowMod(nil, 1, &mod)
	if err != nil {
		tb.Fatal(err)
	}
	return m
}

func inBundle(m ofp.Message) ofp.Message {
	add, _ := ofp.BundleAdd{ID: 1, Message: m}.Append(nil)
	return add
}

func control(op ofp.BundleOp) ofp.Message { return ofp.BundleControl{ID: 1, Op: op}.Encode(ofp.V13, 1) }

func TestPagesOfARequestGoTogether(t *testing.T) {
	last := ofp.MultipartRequest(ofp.V13, 1, ofp.MultipartTableFeatures, nil)
	page := slices.Clone(last)
	page[ofp.HeaderLen+3] = 1 // more follow
	events, _ := trace.AppendProxied(nil, "a", slices.Concat(page, page, last, last))
	if first, second := together(events), together(events[3:]); first != 3 || second != 1 {
		t.Errorf("%d and %d go together, want 3 and 1", first, second)
	}
}

func TestErrorQuotesAsMuchAsTheSwitchDid(t *testing.T) {
	request := flowMod(t, "tcp,nw_dst=10.0.0.1,tp_dst=80,actions=output:1")
	request.SetXID(77)
	sent := flowMod(t, "modify_strict tcp,nw_dst=10.0.0.1,tp_dst=80,actions=output:1")
	got := errorFor(request, &flow.Error{Wire: ofp.Error{Code: ofp.TableFull, Data: sent[:64]}.Encode(ofp.V13, 1)})
	if want := (ofp.Error{Code: ofp.TableFull, Data: request[:64]}).Encode(ofp.V13, 77); !bytes.Equal(got, want) {
		t.Errorf("got %x, want %x", []byte(got), []byte(want))
	}
}

// Whatever a session publishes is refused whole, or becomes events without loss.
func FuzzEvents(f *testing.F) {
	mod := flowMod(f, "tcp,actions=drop")
	f.Add([]byte(slices.Concat(mod, inBundle(mod), control(ofp.BundleCommit), ofp.New(ofp.V10, ofp.TypeBarrierRequest, 1, nil))))
	f.Fuzz(func(t *testing.T, data []byte) {
		events, err := trace.AppendProxied(nil, "a", data)
		var whole []byte
		var b bundles.Open
		for _, e := range events {
			whole = append(whole, e.Raw...)
			b.Note("a", e.Raw, true)
			if e.Kind == trace.Mod {
				errorFor(e.Raw, &flow.Error{Wire: data})
			}
		}
		if err == nil && !bytes.Equal(whole, data) {
			t.Errorf("%x became %x", data, whole)
		}
	})
}
