package ofp

// A controller's roles.
const (
	RoleNoChange uint32 = iota
	RoleEqual
	RolePrimary
	RoleSecondary
)

// Role is a role request or reply. Before OpenFlow 1.2 it travels as a Nicira
// extension, which has no generation and no [RoleNoChange].
type Role struct {
	Reply      bool
	Role       uint32
	Generation uint64
}

// ParseRole decodes a role request or reply.
func ParseRole(m Message) (Role, error) {
	c := open(m, TypeRoleRequest, TypeRoleReply)
	if c.err != nil {
		return Role{}, c.err
	}
	r := Role{Reply: m.Type() == TypeRoleReply, Role: c.u32()}
	if m.extended() {
		r.Role++
	} else {
		c.skip(4)
		r.Generation = c.u64()
	}
	return r, c.err
}

// Encode builds the message.
func (r Role) Encode(v Version, xid uint32) Message {
	t := TypeRoleRequest
	if r.Reply {
		t = TypeRoleReply
	}
	if v < V12 {
		return finish(build(v, t, xid).u32(r.Role - 1))
	}
	return finish(build(v, t, xid).u32(r.Role).pad(4).u64(r.Generation))
}
