package device

import "errors"

// ErrFenced means that the switch obeys a newer owner, and no longer us.
var ErrFenced = errors.New("the switch has a newer master")
