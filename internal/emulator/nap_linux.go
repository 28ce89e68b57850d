package emulator

import (
	"syscall"
	"time"
)

// nap sleeps in the kernel. Go's own timers wake up to a millisecond late,
// which is more than many a switch takes over a mod.
func nap(d time.Duration) {
	left := syscall.NsecToTimespec(int64(d))
	_ = syscall.Nanosleep(&left, nil) // if it is cut short, the caller's timer does the rest
}
