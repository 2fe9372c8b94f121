#pragma once

#include "adapters/common/history.h"
