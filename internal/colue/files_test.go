package colue

import (
	"testing"

	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

func TestDeletedGroupTakesItsRulesFromThePolicy(t *testing.T) {
	source := must.Get(ReadSource(testenv.WriteFile(t, `OFPT_FLOW_MOD (OF1.3) (xid=0x1): ADD priority=2,tcp actions=group:1
OFPT_FLOW_MOD (OF1.3) (xid=0x2): ADD priority=1,ip actions=group:2
OFPT_GROUP_MOD (OF1.3) (xid=0x3):
 DEL group_id=1,type=all
`)))
	if rules := must.Get(NewPolicy(source.Mods)).Sorted(); len(rules) != 1 || rules[0].Priority != 1 {
		t.Errorf("got %v, want only the rule of group 2", rules)
	}
}
