package sentinelconf

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

const maxPort = math.MaxUint16

// LongestPeriod stands in for any longer one, so that sums and multiples of periods do not overflow.
const LongestPeriod = 10 * 365 * 24 * time.Hour

var errArgumentCount = errors.New("wrong number of arguments")

// setter stores a directive's only argument.
type setter func(value string) error

func (set setter) apply(args []string) error {
	if len(args) != 1 {
		return errArgumentCount
	}
	return set(args[0])
}

func text(field *string) setter {
	return func(value string) error {
		*field = value
		return nil
	}
}

func oneOf[T ~string](field *T, choices ...T) setter {
	return func(value string) error {
		*field = T(strings.ToLower(value))
		if slices.Contains(choices, *field) {
			return nil
		}
		names := make([]string, len(choices))
		for i, choice := range choices {
			names[i] = string(choice)
		}
		return fmt.Errorf("%q is not one of: %s", value, strings.Join(names, ", "))
	}
}

func either(field *bool, whenTrue, whenFalse string) setter {
	return func(value string) error {
		var choice string
		err := oneOf(&choice, whenTrue, whenFalse)(value)
		*field = choice == whenTrue
		return err
	}
}

func yesNo(field *bool) setter { return either(field, "yes", "no") }

func integer(field *int, lowest, highest int) setter {
	return func(value string) error {
		n, err := strconv.Atoi(value)
		if err != nil || n < lowest || n > highest {
			return fmt.Errorf("%q is not a whole number from %d to %d", value, lowest, highest)
		}
		*field = n
		return nil
	}
}

func duration(field *time.Duration, unit time.Duration, lowest int64) setter {
	return func(value string) error {
		n, err := strconv.ParseInt(value, 10, 64)
		if err != nil || n < lowest {
			return fmt.Errorf("%q is not a whole number from %d to %d", value, lowest, int64(math.MaxInt64))
		}
		*field = time.Duration(min(n, int64(LongestPeriod/unit))) * unit
		return nil
	}
}

func epoch(field *uint64) setter {
	return func(value string) error {
		n, err := strconv.ParseUint(value, 10, 64)
		if err != nil {
			return fmt.Errorf("%q is not an epoch", value)
		}
		*field = max(*field, n)
		return nil
	}
}
