package ofp

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"tailor/flow"
)

// errorNames holds, for each error type, its name and then the names of its
// codes in order, as the specification spells them.
var errorNames = map[uint16]string{
	0: "hello_failed incompatible eperm",
	1: "bad_request bad_version bad_type bad_multipart bad_experimenter bad_exp_type eperm bad_len buffer_empty " +
		"buffer_unknown bad_table_id is_slave bad_port bad_packet multipart_buffer_overflow",
	2: "bad_action bad_type bad_len bad_experimenter bad_exp_type bad_out_port bad_argument eperm too_many bad_queue " +
		"bad_out_group match_inconsistent unsupported_order bad_tag bad_set_type bad_set_len bad_set_argument bad_set_mask bad_meter",
	3: "bad_instruction unknown_inst unsup_inst bad_table_id unsup_metadata unsup_metadata_mask bad_experimenter " +
		"bad_exp_type bad_len eperm dup_inst",
	4: "bad_match bad_type bad_len bad_tag bad_dl_addr_mask bad_nw_addr_mask bad_wildcards bad_field bad_value bad_mask " +
		"bad_prereq dup_field eperm",
	5: "flow_mod_failed unknown table_full bad_table_id overlap eperm bad_timeout bad_command bad_flags cant_sync bad_priority is_sync",
	6: "group_mod_failed group_exists invalid_group weight_unsupported out_of_groups out_of_buckets chaining_unsupported " +
		"watch_unsupported loop unknown_group chained_group bad_type bad_command bad_bucket bad_watch eperm",
	7:  "port_mod_failed bad_port bad_hw_addr bad_config bad_advertise eperm",
	8:  "table_mod_failed bad_table bad_config eperm",
	9:  "queue_op_failed bad_port bad_queue eperm",
	10: "switch_config_failed bad_flags bad_len eperm",
	11: "role_request_failed stale unsup bad_role",
	12: "meter_mod_failed unknown meter_exists invalid_meter unknown_meter bad_command bad_flags bad_rate bad_burst bad_band " +
		"bad_band_value out_of_meters out_of_bands",
	13: "table_features_failed bad_table bad_metadata bad_type bad_len bad_argument eperm",
	17: "bundle_failed unknown eperm bad_id bundle_exist bundle_closed out_of_bundles bad_type bad_flags msg_bad_len " +
		"msg_bad_xid msg_unsup msg_conflict msg_too_many msg_failed timeout bundle_in_progress",
}

// String returns the type and the code by name, as in "bad_action/bad_out_port".
func (e ErrorCode) String() string {
	typ, code := e.split()
	switch names := strings.Fields(errorNames[typ]); {
	case len(names) == 0:
		return fmt.Sprintf("%d/%d", typ, code)
	case int(code) >= len(names)-1:
		return fmt.Sprintf("%s/%d", names[0], code)
	default:
		return names[0] + "/" + names[1+code]
	}
}

// Flow-mod errors go by their code alone in a [flow.Error], as "table_full" does.
const flowModFailed = "flow_mod_failed/"

// Flow returns the error as a switch's rejection of a mod.
func (e Error) Flow() *flow.Error {
	code := strings.TrimPrefix(e.Error(), flowModFailed)
	if e.Experimenter != 0 && e.niciraName() == "" {
		code = "experimenter"
	}
	return &flow.Error{Code: code, Message: "the switch answered " + e.Error(), Wire: slices.Clone(e.message)}
}

// CodeOf returns the code with which a switch reports err.
func CodeOf(err error) ErrorCode {
	if e, ok := errors.AsType[*DecodeError](err); ok {
		return e.Code
	}
	if e, ok := errors.AsType[Error](err); ok {
		return e.Code
	}
	if e, ok := errors.AsType[*flow.Error](err); ok {
		if sent, err := ParseError(e.Wire); err == nil {
			return sent.Code
		}
		return codeNamed(e.Code)
	}
	return FlowModUnknown
}

func codeNamed(name string) ErrorCode {
	if !strings.Contains(name, "/") {
		name = flowModFailed + name
	}
	typeName, codeName, _ := strings.Cut(name, "/")
	for typ, list := range errorNames {
		names := strings.Fields(list)
		if code := slices.Index(names[1:], codeName); names[0] == typeName && code >= 0 {
			return errorCode(typ, uint16(code))
		}
	}
	return FlowModUnknown
}
