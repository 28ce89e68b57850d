package ofswitch

import (
	"maps"
	"net"
	"testing"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/responder"
	"tailor/internal/testing/testenv"
)

func meetAt(t *testing.T, address string) *Switch {
	t.Helper()
	at, err := ofconn.Open(address, nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(at.Close)
	s, err := Endpoint{at}.Meet(t.Context(), device.Options{Once: true})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

func TestCapacitiesOfOpenVSwitch(t *testing.T) {
	ovs := testenv.StartOVS(t)
	for _, version := range []string{"10", "13", "14", "15"} {
		name := "b" + version
		bridge := ovs.AddBridge(name, "protocols=OpenFlow"+version)
		ovs.Run("ovs-vsctl", "--", "--id=@a", "create", "Flow_Table", "flow_limit=200", "--", "--id=@b", "create", "Flow_Table", "flow_limit=1792",
			"--", "set", "bridge", name, "flow_tables:0=@a", "flow_tables:250=@b")
		got, err := meetAt(t, bridge).Capacities(t.Context())
		if want := map[uint8]int{0: 200, 250: 1792}; err != nil || !maps.Equal(got, want) {
			t.Errorf("OpenFlow %s: got %v, %v; want %v", version, got, err, want)
		}
	}
}

// serveWithoutFeatures is a switch that gives table features as the habit says.
func serveWithoutFeatures(t *testing.T, listener net.Listener, habit string) {
	raw, err := listener.Accept()
	if err != nil {
		return
	}
	defer raw.Close()
	conn, err := ofconn.Handshake(t.Context(), raw, ofp.V13)
	if err != nil {
		return
	}
	defer conn.Close()
	r := responder.Responder{Capacity: 100, Table: new(flow.Table)}
	var late []ofp.Message
	for m, err := conn.Read(); err == nil; m, err = conn.Read() {
		answers := r.Answer(m)
		request, _ := ofp.ParseMultipart(m)
		switch asks := request.Kind == ofp.MultipartTableFeatures; {
		case m.Type() == ofp.TypeBarrierRequest:
			answers = []ofp.Message{m.Reply(ofp.TypeBarrierReply, nil)}
		case !asks:
			answers, late = append(late, answers...), nil
		case habit == "refuses":
			answers = []ofp.Message{m.Refuse(ofp.BadMultipart)}
		case habit == "ignores":
			answers = nil
		case habit == "is late":
			answers, late = nil, answers
		}
		for _, a := range answers {
			_ = conn.Write(a) // Read meets the same error
		}
	}
}

func TestASwitchWithoutTableFeaturesStaysUsable(t *testing.T) {
	for _, habit := range []string{"refuses", "ignores", "is late"} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = listener.Close() })
		go serveWithoutFeatures(t, listener, habit)
		s := meetAt(t, "tcp:"+listener.Addr().String())
		if got, err := s.Capacities(t.Context()); err != nil || len(got) != 0 {
			t.Errorf("a switch that %s: got %v, %v", habit, got, err)
		}
		if _, err := s.Rules(t.Context()); err != nil {
			t.Errorf("a switch that %s cannot be read afterwards: %v", habit, err)
		}
	}
}
