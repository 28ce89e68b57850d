// Package tc programs the ingress of a Linux network device with flower
// filters, over netlink. Switch chips and network cards can offload those.
//
// A table is a chain, and a rule is a filter. The kernel holds all that a rule
// says, so a new process can read the rules back. What flower cannot say exactly
// is refused. Filters that others have made are neither shown nor touched.
package tc
