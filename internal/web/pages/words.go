package pages

import (
	"cmp"
	"fmt"
	"strings"
	"time"
)

// Browser names a device as its owner would, such as "Firefox on Windows".
// A user agent that it does not know is returned as it is.
func Browser(userAgent string) string {
	// Order matters: Edge also says Chrome, and Chrome also says Safari.
	browser := firstIn(userAgent, []mark{
		{"Edg", "Edge"}, {"OPR/", "Opera"}, {"Firefox/", "Firefox"}, {"FxiOS/", "Firefox"}, {"Chrome/", "Chrome"}, {"CriOS/", "Chrome"}, {"Safari/", "Safari"},
	})
	system := firstIn(userAgent, []mark{
		{"iPhone", "iPhone"}, {"iPad", "iPad"}, {"Android", "Android"}, {"CrOS", "ChromeOS"}, {"Windows", "Windows"}, {"Mac OS X", "macOS"}, {"Linux", "Linux"},
	})
	if browser != "" && system != "" {
		return browser + " on " + system
	}
	return cmp.Or(browser, userAgent, "Unknown browser")
}

// A mark is a part of a user agent, and the name that it stands for.
type mark struct{ text, name string }

func firstIn(userAgent string, marks []mark) string {
	for _, m := range marks {
		if strings.Contains(userAgent, m.text) {
			return m.name
		}
	}
	return ""
}

// Length says how long something lasts, in the largest unit that is exact.
func Length(d time.Duration) string {
	unit, name := time.Second, "second"
	switch {
	case d%(24*time.Hour) == 0:
		unit, name = 24*time.Hour, "day"
	case d%time.Hour == 0:
		unit, name = time.Hour, "hour"
	case d%time.Minute == 0:
		unit, name = time.Minute, "minute"
	}
	if d/unit == 1 {
		return "1 " + name
	}
	return fmt.Sprintf("%d %ss", d/unit, name)
}

func ago(d time.Duration) string {
	switch {
	case d < 2*time.Minute:
		return "just now"
	case d < 2*time.Hour:
		return fmt.Sprintf("%d minutes ago", d/time.Minute)
	case d < 48*time.Hour:
		return fmt.Sprintf("%d hours ago", d/time.Hour)
	default:
		return fmt.Sprintf("%d days ago", d/(24*time.Hour))
	}
}
