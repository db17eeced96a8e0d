/* The outputs that are a largest nodal value. For each, MAX_SHAPES has its row and its numbers of
   axes, nodes and widths, and MAX_NUMBERS has those three matrices. */

static double maximum(int number, const double *fields, int *is_unsure) {
    const double *shape = MAX_SHAPES, *axes = MAX_NUMBERS, *nodes, *widths;
    double state[FIELDS + 1], sizes[FIELDS + 1], highest = -HUGE_VAL, reach = -HUGE_VAL;
    int count, i;
    for (i = 0; i < number; i++, shape += 4) axes += (size_t)(shape[1] * (FIELDS + shape[2] + shape[3]));
    count = (int)shape[1];
    nodes = axes + count * FIELDS;
    widths = nodes + (size_t)shape[2] * count;
    for (i = 0; i < count; i++) sizes[i] = fabs(state[i] = dot(axes + i * FIELDS, fields, FIELDS));
    for (i = 0; i < shape[2]; i++) {
        const double value = dot(nodes + (size_t)i * count, state, count);
        const double margin = i < shape[3] ? dot(widths + (size_t)i * count, sizes, count) : 0;
        highest = fmax(highest, value - margin);
        reach = fmax(reach, value + margin);
    }
    *is_unsure = reach > highest + MAX_LIMITS[number];
    return highest;
}
