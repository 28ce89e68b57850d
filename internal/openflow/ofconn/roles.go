package ofconn

import (
	"bytes"
	"encoding/binary"
	"sync/atomic"

	"tailor/internal/openflow/ofp"
)

// Roles is a switch's record of which controllers may write to it. The zero
// value is ready to use.
type Roles struct {
	primary    *Role
	generation uint64
	generated  bool
}

// Generation returns that of the last request that was granted, or nil.
func (rs *Roles) Generation() *uint64 {
	if !rs.generated {
		return nil
	}
	return new(rs.generation)
}

// Remember starts from what [Roles.Generation] has returned.
func (rs *Roles) Remember(generation *uint64) {
	if generation != nil {
		rs.generation, rs.generated = *generation, true
	}
}

// A Role is one connection's part in [Roles]. The zero Role is an equal's.
type Role struct{ secondary atomic.Bool }

// Secondary reports whether the connection may only read. Unlike the rest, it is safe for concurrent use.
func (r *Role) Secondary() bool { return r.secondary.Load() }

// Request carries out the role request m of the connection with role r, and returns the answer.
func (rs *Roles) Request(r *Role, m ofp.Message) ofp.Message {
	asked, err := ofp.ParseRole(m)
	switch {
	case err != nil:
		return m.Refuse(ofp.CodeOf(err))
	case asked.Role > ofp.RoleSecondary:
		return m.Refuse(ofp.BadRole)
	case asked.Role >= ofp.RolePrimary && m.Version() >= ofp.V12:
		if rs.generated && int64(asked.Generation-rs.generation) < 0 { // generations wrap around
			return m.Refuse(ofp.RoleStale)
		}
		rs.generation, rs.generated = asked.Generation, true
	}
	rs.assign(r, asked.Role)

	reply := ofp.Role{Reply: true, Role: ofp.RoleEqual, Generation: rs.generation}
	if !rs.generated {
		reply.Generation = 1<<64 - 1
	}
	if r.Secondary() {
		reply.Role = ofp.RoleSecondary
	} else if rs.primary == r {
		reply.Role = ofp.RolePrimary
	}
	return reply.Encode(m.Version(), m.XID())
}

func (rs *Roles) assign(r *Role, role uint32) {
	switch {
	case role == ofp.RoleNoChange:
		return
	case role == ofp.RolePrimary:
		if rs.primary != nil {
			rs.primary.secondary.Store(true)
		}
		rs.primary = r
	case rs.primary == r:
		rs.primary = nil
	}
	r.secondary.Store(role == ofp.RoleSecondary)
}

// Follow takes note of m if it is a switch's notice that another controller has
// become master. It is safe for concurrent use.
func (r *Role) Follow(m ofp.Message) {
	const onfRoleStatus = "ONF\x00\x00\x00\x07\x77" // the extension to OpenFlow 1.3
	status, extended := bytes.CutPrefix(m.Body(), []byte(onfRoleStatus))
	isRoleStatus := m.Type() == ofp.TypeRoleStatus || (m.Type() == ofp.TypeExperimenter && extended)
	if isRoleStatus && len(status) >= 4 {
		r.secondary.Store(binary.BigEndian.Uint32(status) == ofp.RoleSecondary)
	}
}

// Forbids reports whether the role does not allow its controller to send m.
func (r *Role) Forbids(m ofp.Message) bool {
	switch m.Type() {
	case ofp.TypeFlowMod, ofp.TypeGroupMod, ofp.TypeMeterMod, ofp.TypePortMod, ofp.TypeTableMod,
		ofp.TypePacketOut, ofp.TypeBundleControl, ofp.TypeBundleAdd:
		return r.Secondary()
	case ofp.TypeMultipartRequest: // a request for table features that has a body sets them
		request, _ := ofp.ParseMultipart(m)
		return request.Kind == ofp.MultipartTableFeatures && len(request.Body) > 0 && r.Secondary()
	}
	return false
}
