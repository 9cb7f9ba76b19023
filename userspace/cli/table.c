// SPDX-License-Identifier: GPL-2.0
/* Tables for people, and the times in them. Any cell may come from another node. */
#include <time.h>

#include "cli.h"

#define COLUMNS_MAX 8

/* A time of today has no date. */
struct text format_time(json_int_t microseconds)
{
	time_t seconds = microseconds / 1000000, now = time(NULL);
	struct tm then, today;
	struct text text;

	localtime_r(&seconds, &then);
	localtime_r(&now, &today);
	strftime(text.s, sizeof(text.s),
		 then.tm_year == today.tm_year && then.tm_yday == today.tm_yday ? "%T" : "%F %T",
		 &then);
	return text;
}

/* @cells ends with NULL. A row of one cell is a remark, and sets no width. */
void table_add(json_t *table, const char *const *cells)
{
	json_t *row = json_array();
	char *text;
	size_t len;
	FILE *out;

	for (; *cells; cells++) {
		out = text_open(&text, &len);
		print_inert(out, *cells, strlen(*cells));
		fclose(out);
		json_array_append_new(row, json_string_nocheck(len ? text : "-"));
		free(text);
	}
	json_array_append_new(table, row);
}

/* Consumes @table. */
void table_print(json_t *table)
{
	size_t widths[COLUMNS_MAX] = {}, i, j;
	json_t *row, *cell;

	json_array_foreach(table, i, row)
		json_array_foreach(row, j, cell)
			if (j + 1 < json_array_size(row) && json_string_length(cell) > widths[j])
				widths[j] = json_string_length(cell);
	json_array_foreach(table, i, row) {
		json_array_foreach(row, j, cell)
			printf("%-*s", j + 1 < json_array_size(row) ? (int)widths[j] + 2 : 0,
			       json_string_value(cell));
		putchar('\n');
	}
	json_decref(table);
}
