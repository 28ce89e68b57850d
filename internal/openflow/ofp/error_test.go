package ofp

import (
	"bytes"
	"regexp"
	"strconv"
	"testing"

	"tailor/internal/must"
)

// errorsOfOpenVSwitch returns one error in OpenFlow 1.0 and in 1.3, as Open vSwitch numbers it.
func errorsOfOpenVSwitch(t *testing.T, name string) (old, later Message) {
	t.Helper()
	printed := ofctl(t, "print-error", name)
	numbers := func(version string) (vendor uint32, typ, code uint16) {
		m := regexp.MustCompile(version + `: vendor (\w+), type (\d+), code (\d+)`).FindStringSubmatch(printed)
		n := func(i int) uint64 { return must.Get(strconv.ParseUint(m[i], 0, 32)) }
		return uint32(n(1)), uint16(n(2)), uint16(n(3))
	}
	b := build(V10, TypeError, 1)
	if vendor, typ, code := numbers("OpenFlow 1.0"); vendor != 0 {
		old = finish(b.u16(errorNicira10).u16(0).u32(vendor).u16(typ).u16(code))
	} else {
		old = finish(b.u16(typ).u16(code))
	}
	b = build(V13, TypeError, 1)
	vendor, typ, code := numbers("OpenFlow 1.3")
	if vendor != 0 {
		return old, finish(b.u16(errorExperimenter).u16(typ).u32(vendor))
	}
	return old, finish(b.u16(typ).u16(code))
}

func TestErrorsHaveOneNameInEveryVersion(t *testing.T) {
	for name, want := range map[string]string{
		"OFPFMFC_OVERLAP": "overlap", "OFPFMFC_BAD_FLAGS": "bad_flags", "OFPPMFC_BAD_PORT": "port_mod_failed/bad_port",
		"OFPBMC_BAD_FIELD": "bad_match/bad_field", "OFPBMC_BAD_VALUE": "bad_match/bad_value", "OFPBMC_BAD_MASK": "bad_match/bad_mask",
		"OFPBMC_BAD_PREREQ": "bad_match/bad_prereq", "OFPBMC_DUP_FIELD": "bad_match/dup_field", "OFPBMC_BAD_WILDCARDS": "bad_match/bad_wildcards",
		"OFPBRC_BAD_TABLE_ID": "bad_request/bad_table_id", "OFPBRC_BAD_PORT": "bad_request/bad_port", "OFPRRFC_BAD_ROLE": "role_request_failed/bad_role",
		"OFPBAC_MATCH_INCONSISTENT": "bad_action/match_inconsistent", "OFPBAC_BAD_OUT_GROUP": "bad_action/bad_out_group",
		"OFPBAC_BAD_SET_TYPE": "bad_action/bad_set_type", "OFPBAC_BAD_SET_LEN": "bad_action/bad_set_len",
		"OFPBAC_BAD_SET_ARGUMENT": "bad_action/bad_set_argument", "OFPBIC_UNSUP_INST": "bad_instruction/unsup_inst",
		"OFPGMFC_GROUP_EXISTS": "group_mod_failed/group_exists", "NXBRC_NXM_INVALID": "nicira/nxm_invalid",
		"NXBAC_BAD_CONJUNCTION": "nicira/bad_conjunction", "NXFMFC_INVALID_TLV_FIELD": "nicira/invalid_tlv_field",
		"NXBAC_MUST_BE_ZERO": "nicira/action_must_be_zero", "NXFMFC_HARDWARE": "nicira/hardware",
	} {
		old, later := errorsOfOpenVSwitch(t, name)
		for _, m := range []Message{old, later} {
			e := must.Get(ParseError(m))
			if got := e.Flow().Code; got != want || !bytes.Equal(e.Encode(V10, 1), old) || !bytes.Equal(e.Encode(V13, 1), later) {
				t.Errorf("%s in %v is %s, and is written as %x and %x", name, m.Version(), got, []byte(e.Encode(V10, 1)), []byte(e.Encode(V13, 1)))
			}
		}
	}
}

func TestOpenFlow10GetsOnlyCodesThatItHas(t *testing.T) {
	if old, _ := errorsOfOpenVSwitch(t, "OFPBRC_IS_SECONDARY"); !bytes.Equal(Error{Code: IsSecondary}.Encode(V10, 1), old) {
		t.Errorf("a secondary controller is not refused with %x", []byte(old))
	}
	const badTag = 2<<16 + 12
	if got := must.Get(ParseError(Error{Code: badTag}.Encode(V10, 1))); got.Code != FlowModUnknown {
		t.Errorf("bad_tag became %v", got)
	}
}
