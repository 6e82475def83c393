package config

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
)

// scalar returns any single value as text without the space around it, so that 2 and " 2" are alike.
func scalar(value any) (string, error) {
	switch value := value.(type) {
	case string:
		return strings.TrimFunc(value, func(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' }), nil
	case int64, bool:
		return fmt.Sprint(value), nil
	case float64:
		return strconv.FormatFloat(value, 'f', -1, 64), nil
	default:
		return "", errors.New("must be a single string or number")
	}
}

func parsed[T any](target *T, parse func(string) (T, error)) setter {
	return func(value any) error {
		s, err := scalar(value)
		if err != nil {
			return err
		}
		result, err := parse(s)
		if err == nil {
			*target = result
		}
		return err
	}
}

func text(target *string) setter {
	return parsed(target, func(s string) (string, error) { return s, nil })
}

// list takes an array, or one string with commas.
func list[T any](target *[]T, parse func(string) (T, error)) setter {
	return func(value any) error {
		elements, ok := value.([]any)
		if !ok {
			elements = []any{value}
		}
		*target = nil
		for _, element := range elements {
			s, err := scalar(element)
			if err != nil {
				return errors.New("must be a string or an array of strings")
			}
			for _, item := range splitList(s) {
				result, err := parse(item)
				if err != nil {
					return err
				}
				*target = append(*target, result)
			}
		}
		return nil
	}
}

func splitList(s string) []string {
	var items []string
	for item := range strings.SplitSeq(s, ",") {
		item = strings.TrimSpace(item)
		if item != "" {
			items = append(items, item)
		}
	}
	return items
}

func mapOf[V any](target *map[string]V, normalKey func(string) string, element func(*V) setter) setter {
	return func(value any) error {
		values, ok := value.(table)
		if !ok {
			return errors.New(`must be a table, such as { name = "value" }`)
		}
		*target = make(map[string]V, len(values))
		for _, key := range slices.Sorted(maps.Keys(values)) {
			var v V
			if err := element(&v)(values[key]); err != nil {
				return fmt.Errorf("%s: %w", printable(key), err)
			}
			(*target)[normalKey(key)] = v
		}
		return nil
	}
}

func lookup[T any](target *T, choices map[string]T) setter {
	return parsed(target, func(s string) (T, error) {
		choice, ok := choices[strings.ReplaceAll(strings.ToLower(s), "_", "-")]
		if !ok {
			return choice, fmt.Errorf("%q is not one of %q", s, slices.Sorted(maps.Keys(choices)))
		}
		return choice, nil
	})
}

func oneOf[T ~string](target *T, values ...T) setter {
	choices := make(map[string]T, len(values))
	for _, value := range values {
		choices[string(value)] = value
	}
	return lookup(target, choices)
}

func boolean(target *bool) setter {
	return parsed(target, func(s string) (bool, error) {
		switch strings.ToLower(s) {
		case "true", "yes", "on", "1":
			return true, nil
		case "false", "no", "off", "0":
			return false, nil
		}
		return false, fmt.Errorf("%q is neither true nor false", s)
	})
}

func integer(target *int, least, most int) setter {
	set := parsed(target, func(s string) (int, error) {
		n, err := strconv.Atoi(s)
		if err != nil || n < least || n > most {
			return 0, fmt.Errorf("%q is not a whole number from %d to %d", s, least, most)
		}
		return n, nil
	})
	return func(value any) error {
		// 10.000 is ten to TOML, and ten thousand to many who write it.
		if _, ok := value.(float64); ok {
			return errors.New("must be a whole number, written without a point")
		}
		return set(value)
	}
}

var (
	durationWords = strings.NewReplacer(" ", "",
		"milliseconds", "ms", "millisecond", "ms", "msec", "ms",
		"seconds", "s", "second", "s", "secs", "s", "sec", "s",
		"minutes", "m", "minute", "m", "mins", "m", "min", "m",
		"hours", "h", "hour", "h")
	sizePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?)\s*([a-z]*)$`)
	// sizeUnits are those of redis.conf, and the unambiguous ones.
	sizeUnits = map[string]Size{
		"": 1, "b": 1, "k": 1e3, "m": 1e6, "g": 1e9,
		"kb": KiB, "mb": MiB, "gb": GiB, "ki": KiB, "mi": MiB, "gi": GiB, "kib": KiB, "mib": MiB, "gib": GiB,
	}
)

func duration(target *time.Duration, least time.Duration) setter {
	return parsed(target, func(s string) (time.Duration, error) {
		if n, err := strconv.ParseFloat(s, 64); err == nil && n != 0 {
			return 0, fmt.Errorf(`%s has no unit; write "%[1]sms" or "%[1]ss"`, s)
		}
		d, err := time.ParseDuration(durationWords.Replace(strings.ToLower(s)))
		if err != nil {
			return 0, fmt.Errorf(`%q is not a duration such as "500ms", "1.5s" or "2m"`, s)
		}
		if d < least {
			return 0, fmt.Errorf("%q is less than %v", s, least)
		}
		return d, nil
	})
}

func size(target *Size) setter {
	return parsed(target, func(s string) (Size, error) {
		match := sizePattern.FindStringSubmatch(strings.ToLower(s))
		if match == nil || sizeUnits[match[2]] == 0 {
			return 0, fmt.Errorf(`%q is not a size such as "64KiB", "512MiB" or "1GiB"`, s)
		}
		n, _ := strconv.ParseFloat(match[1], 64)
		bytes := n * float64(sizeUnits[match[2]])
		if bytes < float64(KiB) || bytes > math.MaxInt64/2 {
			return 0, fmt.Errorf(`%q is out of range; give a unit, and at least "1KiB"`, s)
		}
		return Size(bytes), nil
	})
}

// sizeOrOff also takes 0.
func sizeOrOff(target *Size) setter {
	return func(value any) error {
		if s, err := scalar(value); err == nil && s == "0" {
			*target = 0
			return nil
		}
		return size(target)(value)
	}
}

func script(path string) (string, error) {
	if path != "" && !sentinelconf.IsExecutable(path) {
		return "", fmt.Errorf("%q is not an executable file", path)
	}
	return path, nil
}

// secret keeps the value exactly, spaces included.
func secret(target *Secret) setter {
	return func(value any) error {
		s, ok := value.(string)
		if !ok {
			return errors.New("must be in quotes")
		}
		*target = Secret(s)
		return nil
	}
}

// withSecret adds key, and the keys that take its value from a file or the environment.
func (k keys) withSecret(key string, set setter) keys {
	from := func(read func(string) (string, error)) setter {
		return func(value any) error {
			var s string
			if err := parsed(&s, read)(value); err != nil {
				return err
			}
			return set(s)
		}
	}
	k[key], k[key+"_file"], k[key+"_env"] = set, from(readSecretFile), from(readSecretVariable)
	return k
}

func readSecretFile(path string) (string, error) {
	s, err := sentinelconf.ReadText(path)
	s = strings.TrimRight(s, "\n")
	if err == nil && s == "" {
		return "", fmt.Errorf("%s is empty", path)
	}
	return s, err
}

func readSecretVariable(name string) (string, error) {
	s := os.Getenv(name)
	if s == "" {
		// The name stays out of the message: it may be the password, put under the wrong key.
		return "", errors.New("the environment variable that it names is not set")
	}
	return s, nil
}
