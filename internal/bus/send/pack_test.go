package send

import (
	"strings"
	"testing"

	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
)

func TestQuestionsAreOnlyFences(t *testing.T) {
	setConfig := ofp.New(ofp.V10, ofp.TypeSetConfig, 3, make([]byte, 4))
	p := packer{limit: parcelSize}
	for _, m := range []ofp.Message{
		ofp.New(ofp.V10, ofp.TypeFeaturesRequest, 1, nil), ofp.New(ofp.V10, ofp.TypeMultipartRequest, 2, make([]byte, 4)), setConfig,
	} {
		if err := p.add(&trace.Event{Kind: trace.Message, Raw: m}); err != nil {
			t.Fatal(err)
		}
	}
	var got string
	for _, parcel := range p.take() {
		got += string(parcel.data)
	}
	if want := "barrier\nbarrier\n" + string(setConfig); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestALoggedModifyKeepsBothCookies(t *testing.T) {
	const line = "NXT_FLOW_MOD (xid=0x2): MOD ip cookie:0x2 cookie:0x1/0xff actions=drop\n"
	var e trace.Event
	must.Do(must.Get(trace.NewReader("log", strings.NewReader(line))).Next(&e))
	p := packer{limit: parcelSize}
	must.Do(p.add(&e))
	m := must.Get(trace.ParseMessage(nil, p.take()[0].data))[0].Mod
	if m.Cookie != 1 || m.CookieMask != 0xff || m.NewCookie == nil || *m.NewCookie != 2 {
		t.Errorf("got %+v", m)
	}
}
