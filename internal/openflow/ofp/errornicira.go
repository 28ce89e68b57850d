package ofp

// OpenFlow 1.0 has few error codes, and Open vSwitch sends the rest as a type
// and a code of Nicira's. Most are standard from 1.3 on. The others remain
// Nicira's, but under a single number.

// standardLater maps Nicira's OpenFlow 1.0 errors to those of OpenFlow 1.3.
// The group errors, which keep their numbers, are not listed.
var standardLater = [...]struct {
	typ, code uint16
	later     ErrorCode
}{
	{0, 263, BadField}, {1, 258, BadValue}, {1, 259, BadMask}, {1, 260, BadPrerequisite}, {1, 261, DuplicateField},
	{1, 262, BadWildcards}, {1, 512, badRequestTable}, {1, 513, BadRole}, {1, 514, badRequestPort},
	{1, 522, inconsistentMatch}, {1, 523, badSetType}, {1, 524, badSetLength}, {1, 525, badSetArgument},
	{2, 9, BadOutGroup}, {2, 257, unsupportedInstruction}, {3, 258, BadFlags},
}

// niciraErrors lists Nicira's own errors by their number from OpenFlow 1.2 on.
// A type of zero means that OpenFlow 1.0 does not have the error.
var niciraErrors = [...]struct {
	name      string
	typ, code uint16
}{
	2: {"nxm_invalid", 1, 256}, 3: {"nxm_bad_type", 1, 257}, 4: {"must_be_zero", 1, 515}, 5: {"bad_reason", 1, 516},
	6: {"monitor_exists", 1, 517}, 7: {"monitor_bad_flags", 1, 518}, 8: {"unknown_monitor", 1, 519},
	9: {"monitor_bad_event", 1, 520}, 10: {"unencodable_error", 1, 521}, 11: {"action_must_be_zero", 2, 256},
	12: {"hardware", 5, 256}, 13: {"bad_table_id", 5, 257}, 15: {"bad_conjunction", 2, 526},
	16: {"tlv_bad_command", 1, 527}, 17: {"tlv_bad_opt_len", 1, 528}, 18: {"tlv_bad_field_idx", 1, 529},
	19: {"tlv_table_full", 1, 530}, 20: {"tlv_already_mapped", 1, 531}, 21: {"tlv_dup_entry", 1, 532},
	34: {"resume_not_supported", 1, 533}, 35: {"resume_stale", 1, 534}, 36: {"not_configured", 1, 535},
	37: {"invalid_tlv_field", 1, 536}, 38: {"invalid_tlv_del", 1, 537},
	39: {name: "bad_header_type"}, 40: {name: "unknown_ed_prop"}, 41: {name: "bad_ed_prop"},
	42: {"action_ct_datapath_support", 1, 265}, 43: {"match_ct_datapath_support", 1, 264}, 44: {name: "dup_table"},
}

// fromNicira10 returns the error that later versions have for one of Nicira's.
func fromNicira10(typ, code uint16) Error {
	for _, s := range standardLater {
		if s.typ == typ && s.code == code {
			return Error{Code: s.later}
		}
	}
	if typ == errorGroup {
		return Error{Code: errorCode(typ, code)}
	}
	for number, n := range niciraErrors {
		if typ != 0 && n.typ == typ && n.code == code {
			code = uint16(number)
			break
		}
	}
	return Error{Code: errorCode(errorExperimenter, code), Experimenter: nicira}
}

// nicira10 is the inverse of fromNicira10, and reports whether there is one.
func (e Error) nicira10() (typ, code uint16, ok bool) {
	typ, code = e.Code.split()
	if e.niciraName() != "" {
		n := niciraErrors[code]
		return n.typ, n.code, n.typ != 0
	}
	for _, s := range standardLater {
		if s.later == e.Code {
			return s.typ, s.code, true
		}
	}
	return typ, code, typ == errorGroup
}

// niciraName returns the name of one of Nicira's own errors, or nothing.
func (e Error) niciraName() string {
	if _, code := e.Code.split(); e.Experimenter == nicira && int(code) < len(niciraErrors) {
		return niciraErrors[code].name
	}
	return ""
}
