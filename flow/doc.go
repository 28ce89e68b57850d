// Package flow says what flow-mods mean.
//
// A [Match] is a ternary pattern over packet fields, a [Rule] is a flow entry,
// and a [Mod] is a request to change entries. A [Table] runs mods as an
// OpenFlow switch does; where the specification leaves room, it follows Open
// vSwitch. All of them read and print the syntax of ovs-ofctl.
package flow
