package flow

import (
	"strings"
	"testing"
)

// printedActions are as Open vSwitch prints them.
var printedActions = []string{
	"output:1,NORMAL,IN_PORT,LOCAL,CONTROLLER:65535",
	"set_field:fa:16:3e:0a:0b:0c->eth_dst,set_field:0x1f/0xff->reg0,set_field:1->in_port,resubmit(,7),goto_table:9",
	"move:NXM_NX_REG0[0..15]->OXM_OF_METADATA[16..31],output:NXM_NX_REG1[],enqueue:LOCAL:2",
	"ct(commit,table=4,zone=NXM_NX_REG13[0..15],nat(dst=10.0.0.1:80),exec(set_field:0x2/0x2->ct_mark))",
	"controller(reason=no_match,userdata=00.0a),clone(dec_ttl,FLOOD),output(port=2,max_len=100)",
	"learn(table=3,NXM_OF_ETH_DST[]=NXM_OF_ETH_SRC[],output:NXM_OF_IN_PORT[])",
	"learn(table=3,output:in_port),output:IN_PORT",
	"bundle_load(eth_src,0,hrw,ofport,NXM_NX_REG0[],members:4,8),set_field:fe80::a->ipv6_src",
}

func TestActionsIgnoreCaseAndSpacing(t *testing.T) {
	spaced := strings.NewReplacer("->", " -> ", ",", " ,\t", "(", " ( ", ")", " ) ", "=", " = ", "put:", "put: ")
	for _, want := range printedActions {
		for _, text := range []string{want, strings.ToUpper(want), strings.ToLower(want), spaced.Replace(want), " " + want + ",, "} {
			if got := mustMod(t, "actions="+text).Actions.String(); got != want {
				t.Errorf("%s\nreads as %s", text, got)
			}
		}
	}
}

func TestActionsKeepNames(t *testing.T) {
	for text, want := range map[string]string{
		`OUTPUT:Eth0.A-b Output:"My  Port" DEC_TTL`:             `output:Eth0.A-b,output:"My  Port",dec_ttl`,
		"RESUBMIT(Eth0,Acl),CT(TABLE=Acl,COMMIT),GOTO_TABLE:B":  "resubmit(Eth0,Acl),ct(table=Acl,commit),goto_table:B",
		"Set_Field:Eth0->In_Port,clone(IN_PORT),learn(in_port)": "set_field:Eth0->in_port,clone(IN_PORT),learn(in_port)",
		"bundle(ETH_SRC,0,hrw,ofport,MEMBERS:A,B),Exit":         "bundle(eth_src,0,hrw,ofport,members:A,B),exit",
	} {
		if got := mustMod(t, "actions="+text).Actions.String(); got != want {
			t.Errorf("%s\nreads as %s", text, got)
		}
	}
}

func TestStatisticCannotSwallowAField(t *testing.T) {
	if m, err := ParseMod("n_bytes=0;tcp actions=1"); err == nil {
		t.Errorf("read as %s", &m)
	}
}
