/* The lists that stand in for <sys/queue.h> on musl. */
#define OWN_QUEUES
#include "gateway/base/queue.h"

#include "tests/unit/unit.h"

#include <string.h>

struct item {
    char name;
    TAILQ_ENTRY(item) entry;
    LIST_ENTRY(item) link;
};

TAILQ_HEAD(items, item);

static void expect_order(struct items *list, const char *names)
{
    struct item *item;
    size_t count = 0;
    TAILQ_FOREACH (item, list, entry)
        assert_int_equal(item->name, names[count++]);
    assert_int_equal(count, strlen(names));
    for (item = TAILQ_LAST(list, items); item; item = TAILQ_PREV(item, items, entry))
        assert_int_equal(item->name, names[--count]);
    assert_int_equal(count, 0);
}

static void a_queue_keeps_its_order_both_ways(void **state)
{
    struct item a = {.name = 'a'}, b = {.name = 'b'}, c = {.name = 'c'}, d = {.name = 'd'};
    struct items list = TAILQ_HEAD_INITIALIZER(list);
    TAILQ_INSERT_HEAD(&list, &c, entry);
    TAILQ_INSERT_AFTER(&list, &c, &d, entry);
    TAILQ_INSERT_HEAD(&list, &a, entry);
    TAILQ_INSERT_BEFORE(&c, &b, entry);
    expect_order(&list, "abcd");
    TAILQ_REMOVE(&list, &d, entry);
    TAILQ_REMOVE(&list, &b, entry);
    TAILQ_INSERT_TAIL(&list, &b, entry);
    expect_order(&list, "acb");
    while (!TAILQ_EMPTY(&list))
        STAILQ_REMOVE_HEAD(&list, entry);
    TAILQ_INSERT_TAIL(&list, &d, entry);
    expect_order(&list, "d");
}

static void an_item_leaves_a_list_by_itself(void **state)
{
    struct item items[3];
    LIST_HEAD(, item) list = {0};
    for (size_t i = 0; i < 3; i++)
        LIST_INSERT_HEAD(&list, &items[i], link);
    LIST_REMOVE(&items[1], link);
    assert_ptr_equal(LIST_NEXT(LIST_FIRST(&list), link), &items[0]);
    LIST_REMOVE(&items[2], link);
    LIST_REMOVE(&items[0], link);
    assert_true(LIST_EMPTY(&list));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_queue_keeps_its_order_both_ways),
        cmocka_unit_test(an_item_leaves_a_list_by_itself),
    };
    return RUN_TESTS(tests);
}
