// SPDX-License-Identifier: GPL-2.0
/* The timeouts in the meta-data of a resource agent: <action name="start" timeout="20s"/> */
#include "common/clock.h"
#include "ocf-metadata.h"

#define SPACES " \t\r\n"
#define VALUE_MAX 32

/* False if @element lacks the attribute. */
static bool attribute(const char *element, const char *name, char value[VALUE_MAX])
{
	const char *c;

	for (c = element; (c = strstr(c + 1, name));) {
		const char *rest = c + strlen(name);

		rest += strspn(rest, SPACES);
		if (strchr(SPACES, c[-1]) && sscanf(rest, "= %*1[\"']%31[^\"']", value) == 1)
			return true;
	}
	return false;
}

/* As in Pacemaker, a number with no unit is in seconds. Returns 0 for an invalid time. */
static uint64_t parse_time(const char *text)
{
	static const struct {
		const char *name;
		uint64_t ns;
	} units[] = {
		{ "", NSEC_PER_SEC },	       { "s", NSEC_PER_SEC },
		{ "sec", NSEC_PER_SEC },       { "ms", NSEC_PER_MSEC },
		{ "msec", NSEC_PER_MSEC },     { "m", 60 * NSEC_PER_SEC },
		{ "min", 60 * NSEC_PER_SEC },  { "h", 3600 * NSEC_PER_SEC },
		{ "hr", 3600 * NSEC_PER_SEC },
	};
	unsigned int number;
	char unit[8] = "";
	size_t i;

	if (sscanf(text, "%6u %7s", &number, unit) < 1)
		return 0;
	for (i = 0; i < ARRAY_SIZE(units); i++)
		if (!strcasecmp(unit, units[i].name))
			return number * units[i].ns;
	return 0;
}

/* The longest timeout that @xml gives for @action, or 0. */
uint64_t ocf_metadata_timeout(const char *xml, const char *action)
{
	char value[VALUE_MAX], *element;
	uint64_t longest = 0;

	for (; (xml = strstr(xml, "<action")); xml++) {
		element = compose("%.*s", (int)strcspn(xml, ">"), xml);
		if (attribute(element, "name", value) && !strcmp(value, action) &&
		    attribute(element, "timeout", value) && parse_time(value) > longest)
			longest = parse_time(value);
		free(element);
	}
	return longest;
}
